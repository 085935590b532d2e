"""What the comment line of an xyz frame says about the charge, the spin, the unit and the columns.

The line is free text. So a value is used only where its meaning is plain, and what might be meant
as one becomes a note.
"""
