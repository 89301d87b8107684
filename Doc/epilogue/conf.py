"""Sphinx configuration for the manual: "make html"."""

from pathlib import Path

HERE = Path(__file__).parent

project = "Epilogue"
release = (HERE.parents[1] / "Include/internal/pycore_epilogue_version.h"
           ).read_text().split('"')[1]
highlight_language = "python3"
html_theme = "python_docs_theme"
html_title = f"Epilogue {release}"
html_theme_options = {"root_name": "Epilogue", "root_url": "index.html",
                      "root_include_title": False}
html_show_copyright = False
