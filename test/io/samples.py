"""The water cation in each format, written for these tests."""

POSITIONS = [[0.0, 0.0, 0.117], [0.0, 0.757, -0.469], [0.0, -0.757, -0.469]]
ROWS = "O 0.000 0.000 0.117\nH 0.000 0.757 -0.469\nH 0.000 -0.757 -0.469\n"

XYZ = "3\ncharge=1 multiplicity=2 units=angstrom\n" + ROWS

PSI4 = "1 2\n" + ROWS + "units angstrom\nno_reorient\n"

GAUSSIAN = "%chk=water.chk\n#p uhf/6-31g(d) opt\n\nwater cation\n\n1 2\n" + ROWS + "\n"

GAUSSIAN_ZMATRIX = """\
# uhf/sto-3g

water cation

1 2
O
H 1 r
H 1 r 2 a

r=0.957311339
a=104.512496

"""


def orientation(kind, rows):
    rule = " " + "-" * 69 + "\n"
    heading = (
        " Center     Atomic      Atomic             Coordinates (Angstroms)\n"
        " Number     Number       Type             X           Y           Z\n"
    )
    body = "".join(
        f"{index:7}{number:11}{kind_of_atom:12}    {x:12.6f}{y:12.6f}{z:12.6f}\n"
        for index, (number, kind_of_atom, (x, y, z)) in enumerate(rows, 1)
    )
    return f"{kind + ' orientation:':>46}\n{rule}{heading}{rule}{body}{rule}"


GAUSSIAN_OUTPUT = (
    " Entering Gaussian System, Link 0=g16\n ------------------\n #p uhf/6-31g(d) opt\n"
    " ------------------\n Symbolic Z-matrix:\n Charge =  1 Multiplicity = 2\n"
    + orientation("Input", [(8, 0, (0, 0, 0)), (1, 0, (0, 0, 1)), (1, 0, (0, 1, 0))])
    + orientation("Standard", zip((8, 1, 1), (0, 0, 0), POSITIONS, strict=True))
    + " Normal termination of Gaussian 16\n"
)

ORCA_OUTPUT = (
    "          * O   R   C   A *\n\nCARTESIAN COORDINATES (ANGSTROEM)\n-------------------\n"
    + ROWS
    + "\n Total Charge           Charge          ....    1\n"
    " Multiplicity           Mult            ....    2\n\n****ORCA TERMINATED NORMALLY****\n"
)

QCHEM_OUTPUT = """\
                  Welcome to Q-Chem
User input:
--------------------------------------------------------------
$molecule
1 2
$end
--------------------------------------------------------------
             Standard Nuclear Orientation (Angstroms)
    I     Atom           X                Y                Z
 ----------------------------------------------------------------
    1      O       0.0000000000     0.0000000000     0.1170000000
    2      H       0.0000000000     0.7570000000    -0.4690000000
    3      H       0.0000000000    -0.7570000000    -0.4690000000
 ----------------------------------------------------------------
 Nuclear Repulsion Energy =           9.19 hartrees
 There are        5 alpha and        4 beta electrons
 Thank you very much for using Q-Chem.
"""

PSI4_OUTPUT = (
    "   Psi4: An Open-Source Ab Initio Electronic Structure Package\n\n  ==> Geometry <==\n\n"
    "    Geometry (in Angstrom), charge = 1, multiplicity = 2:\n\n"
    "    Center      X      Y      Z\n    ------   -----  -----  -----\n"
    + ROWS
    + "\n*** Psi4 exiting successfully. Buy a developer a beer!\n"
)

ORCA = "! UHF def2-SVP\n%tddft\n  nroots 5\nend\n* xyz 1 2\n" + ROWS + "*\n"

ORCA_INTERNAL = """\
! UHF
%paras
  r = 0.957311339
end
%coords
  ctyp internal
  charge 1
  mult 2
  coords
    O 0 0 0 0.0 0.0 0.0
    H 1 0 0 {r} 0.0 0.0
    H 1 2 0 {r} 104.512496 0.0
  end
end
"""

MOL = """\
water cation
  tests   01012600003D

  3  2  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.1170 O   0  0  0  0  0  0  0  0  0  0  0  0
    0.0000    0.7570   -0.4690 H   0  0  0  0  0  0  0  0  0  0  0  0
    0.0000   -0.7570   -0.4690 H   0  0  0  0  0  0  0  0  0  0  0  0
  1  2  1  0
  1  3  1  0
M  CHG  1   1   1
M  RAD  1   1   2
M  END
"""

MOL_V3000 = """\
water cation
  tests   01012600003D

  0  0  0  0  0  0  0  0  0  0999 V3000
M  V30 BEGIN CTAB
M  V30 COUNTS 3 2 0 0 0
M  V30 BEGIN ATOM
M  V30 1 O 0.000 0.000 0.117 0 -
M  V30 CHG=1 RAD=2
M  V30 2 H 0.000 0.757 -0.469 0
M  V30 3 H 0.000 -0.757 -0.469 0
M  V30 END ATOM
M  V30 BEGIN BOND
M  V30 1 1 1 2
M  V30 2 1 1 3
M  V30 END BOND
M  V30 END CTAB
M  END
"""

# This format cannot mark a radical, so a charge on the oxygen would call for a third hydrogen.
PDB = """\
COMPND    water cation
HETATM    1  O   HOH A   1       0.000   0.000   0.117  1.00  0.00           O
HETATM    2  H1  HOH A   1       0.000   0.757  -0.469  1.00  0.00           H
HETATM    3  H2  HOH A   1       0.000  -0.757  -0.469  1.00  0.00           H1+
CONECT    1    2    3
END
"""

MOLDEN = (
    "[Molden Format]\n[Atoms] Angs\n"
    "O 1 8 0.000 0.000 0.117\nH 2 1 0.000 0.757 -0.469\nH 3 1 0.000 -0.757 -0.469\n"
    "[GTO]\n1 0\ns 1 1.0\n0.5 1.0\n\n[MO]\n"
) + "".join(f"Ene= -1.0\nSpin= Alpha\nOccup= {n}.0\n1 1.0\n" for n in (2, 2, 2, 2, 1, 0))

FCHK = """\
water cation
SP        UHF                                                         STO-3G
Number of atoms                            I                3
Charge                                     I                1
Multiplicity                               I                2
Atomic numbers                             I   N=           3
           8           1           1
Nuclear charges                            R   N=           3
  8.00000000E+00  1.00000000E+00  1.00000000E+00
Current cartesian coordinates              R   N=           9
  0.00000000E+00  0.00000000E+00  2.21097957E-01  0.00000000E+00  1.43052268E+00
 -8.86281552E-01  0.00000000E+00 -1.43052268E+00 -8.86281552E-01
Total Energy                               R     -7.465000000000000E+01
"""

FILES = {
    "xyz": XYZ,
    "psi4": PSI4,
    "gaussian": GAUSSIAN,
    "gaussian z-matrix": GAUSSIAN_ZMATRIX,
    "gaussian output": GAUSSIAN_OUTPUT,
    "orca output": ORCA_OUTPUT,
    "q-chem output": QCHEM_OUTPUT,
    "psi4 output": PSI4_OUTPUT,
    "orca": ORCA,
    "orca internal": ORCA_INTERNAL,
    "mol": MOL,
    "mol v3000": MOL_V3000,
    "pdb": PDB,
    "molden": MOLDEN,
    "fchk": FCHK,
}
