"""The stages that fit each part of an observer. `recipes.py` puts them in order."""
