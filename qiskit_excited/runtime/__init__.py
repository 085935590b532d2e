"""IBM Runtime: sessions, transpiling, mitigation and the journal."""
