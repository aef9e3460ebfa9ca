"""One TOML file for each kind of machine that a bundle can be exported for.

`export.target.Target` says what each key means.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
