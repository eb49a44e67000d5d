"""How a keyword is declared, checked and described. Each analysis has its own rows, in keywords.py."""
