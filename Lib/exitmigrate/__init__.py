"""Find __exit__ and __aexit__ methods, and change them to __leave__.

Run "python -m exitmigrate --help".  The modules in here are not an API.
"""
