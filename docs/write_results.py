"""Write the tables of results.md from the package's table of results.

Run as `python docs/write_results.py` after a change to xautocorr/variables.py.
"""

import re
from pathlib import Path

from xautocorr import variables

PAGE = Path(__file__).with_name("results.md")
# A comment names the groups that the table after it lists.
_TABLE = re.compile(r"(<!-- ([A-Z_ ]+) -->\n\n)(\|.*\n)*")


def table(group):
    rows = []
    for variable in group:
        name = f"`{variable.name}`"
        if variable.axes and not variable.is_coordinate:
            name = f"`{variable.name}({', '.join(variable.axes)})`"
        if not variable.meaning or (rows and variable.meaning == rows[-1][1]):
            rows[-1][0] += f", {name}"
            continue
        only = f"With `{variable.only_with}`: " if variable.only_with else ""
        rows.append([name, variable.meaning, only])
    lines = (f"| {names} | {only}{meaning} |\n" for names, meaning, only in rows)
    return "| Variable | Meaning |\n|---|---|\n" + "".join(lines)


def written(page):
    def fill(match):
        groups = (getattr(variables, name) for name in match[2].split())
        return match[1] + table(dict.fromkeys(v for group in groups for v in group))

    return _TABLE.sub(fill, page)


if __name__ == "__main__":
    PAGE.write_text(written(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
