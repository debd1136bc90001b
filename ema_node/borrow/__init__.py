"""Borrowing: `borrower.py` takes loans, `recalls.py` returns them, and `budget.py` bounds them."""
