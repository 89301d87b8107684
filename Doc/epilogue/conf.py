"""Sphinx configuration for the manual: "make html"."""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project = "Epilogue"
release = (HERE.parents[1] / "Include/internal/pycore_epilogue_version.h"
           ).read_text().split('"')[1]
extensions = ["ratio_chart"]
highlight_language = "python3"
html_theme = "python_docs_theme"
html_title = f"Epilogue {release}"
html_theme_options = {"root_name": "Epilogue", "root_url": "index.html",
                      "root_include_title": False}
html_show_copyright = False
