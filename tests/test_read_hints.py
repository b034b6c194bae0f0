"""The advice in each of the reader's errors, typed as it is printed, leads to the right panel."""

import ast
import io
import re
import shlex
import traceback
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import cpbackend as cpb
from cpbackend.cli.flags import PICKING, READING, given
from cpbackend.cli.program import _parser
from cpbackend.cli.terminal import say
from tests.files import read

parser = cache(_parser)
RIGHT = [[1, 4], [2, 5], [3, 7]]
GAP = [[1, 4], [np.nan, 5], [3, 7]]
PLAIN = "year,a,b|2000,1,4|2001,2,5|2002,3,7"
TWO = f"{PLAIN}||Prices|year,a,b|2000,9,9|2001,8,9|2002,9,8"
QUARTERS = "|".join(f"{2001 + k // 4},{k % 4 + 1},{k}.5" for k in range(8))
SPARSE = "step,user,x|" + "|".join(f"{k // 2},u{k},{k % 2}" for k in range(1600))


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


class Case(NamedTuple):
    content: str | bytes
    hints: str  #: words of the message, as printed; " + " joins several
    typed: str | None = None  #: the flags that follow them, if they are more than those words
    values: object = RIGHT
    flags: str = ""  #: those that were refused


CASES = [
    Case(
        "date,a|01/02/2024,1|02/02/2024,2|03/02/2024,3", "--date-order dmy", None, [[1], [2], [3]]
    ),
    Case(
        "date,a|01/01/2024,1|02/01/2024,2|03/01/2024,3", "--date-order mdy", None, [[1], [2], [3]]
    ),
    Case(f'"Draft|{PLAIN}', "--skip-rows N", "--skip-rows 1"),
    Case("p,q,x|u,a,1|v,a,2|w,a,3|u,b,4|v,b,5|w,b,7", "--time NAME", "--time p"),
    Case(
        "k,n,x|a,5,1|b,5,4|a,7,2|b,7,5|a,8,3",
        "--time NAME",
        "--layout long --time n",
        [[1, 4], [2, 5], [3, np.nan]],
        "--layout long",
    ),
    Case(
        "date,a,b|13/01/2024,1,4|14/01/2024,2,5|15/01/2024,3,7",
        "--date-order ORDER",
        "--date-order dmy",
        flags="--date-order mdy",
    ),
    Case(
        "date,n,a,b|2024-02-28,1,1,4|2024-02-30,2,2,5|2024-03-01,3,3,7", "--time NAME", "--time n"
    ),
    Case("date,a,b|2024-02-28,1,4|2024-02-30,2,5|2024-03-01,3,7", "--time none"),
    Case(SPARSE, "--layout down + --repeats mean", None, [[0.5]] * 800, "--panel user"),
    Case(
        SPARSE,
        "--layout long",
        "--layout long --panel user --end 1",
        [[0, 1, np.nan, np.nan], [np.nan, np.nan, 0, 1]],
        "--panel user",
    ),
    Case(
        "year,k,s,x|2000,a,u,1|2000,a,v,4|2001,a,u,2|2001,a,v,5|2002,a,u,3|2002,a,v,7",
        "--panel NAME",
        "--panel k --panel s",
        flags="--panel k",
    ),
    Case(
        "year,k,x|2000,a,1|2000,b,4|2001,a,2|2001,b,5|2002,a,3|2002,b,6|2002,b,8", "--repeats mean"
    ),
    Case("year,a,b|2000,1,4|2001,1.5,4.5|2001,2.5,5.5|2002,3,7", "--repeats mean"),
    Case(
        "year,k,x|2000,1,1|2000,2,4|2001,1,2|2002,1,3|2003,2,7",
        "--panel NAME",
        "--panel k",
        [[1, 4], [2, np.nan], [3, np.nan], [np.nan, 7]],
    ),
    Case("year;a|2000;1.234|2001;5.678", "--decimal ,", None, [[1234], [5678]]),
    Case("year;a|2000;1.234|2001;5.678", "--decimal .", None, [[1.234], [5.678]]),
    Case(PLAIN.replace(",", "~"), "--delimiter C", "--delimiter '~'"),
    Case(PLAIN, "Leave out --sheet", "", flags="--sheet 1"),
    Case(npy(RIGHT), "Leave out --table", "", flags="--table 2"),
    Case(npz(Y=np.transpose(RIGHT), times=[1, 2, 3]), "--layout across"),
    Case(PLAIN.replace(",2,", ",not known,"), "--na 'not known'", None, GAP),
    Case(PLAIN.replace(",2,", ",-x-,"), "--na=-x-", None, GAP),
    Case(PLAIN.replace(",2,", ",lost,"), "--exclude NAME", "--exclude a", [[4], [5], [7]]),
    Case("year;a|2000;1,5|2001;2", "--decimal ,", None, [[1.5], [2]], "--decimal ."),
    Case(PLAIN, "from 2000 to 2002 + --start TIME", "--start 2000", flags="--start 2010"),
    Case(PLAIN, "fewer names", "--exclude a", [[4], [5], [7]], "--exclude a,b"),
    Case(PLAIN, "Did you mean 'year'", "--time year", flags="--time yaer"),
    Case(npz(a=RIGHT, b=[0]), "--sheet NAME: 'a', 'b'", "--sheet a"),
    Case(PLAIN, "--max-bytes N", "--max-bytes 1MB", flags="--max-bytes 10"),
    Case(PLAIN + "|Zürich", "--encoding NAME", "--encoding utf-8", flags="--encoding ascii"),
    Case(QUARTERS, "--time 'column 1,column 2'", None, np.arange(8)[:, None] + 0.5),
    Case(QUARTERS, "--panel 'column 2'", None, np.arange(8).reshape(2, 4) + 0.5),
    Case(TWO, "--table 1"),
    Case(TWO, "--table 2", None, [[9, 9], [8, 9], [9, 8]]),
    Case(PLAIN, "--table 1", flags="--table 2"),
    Case(PLAIN, "--frequency annual", flags="--frequency monthly"),
    Case("a,b|1,2|2000,1,4|2001,2,5|2002,3,7", "--skip-rows N", "--skip-rows 2"),
    Case("k,j~a~b|u,1,x~1~4|v,2,y~2~5|w,3,z,4~3~7", "--delimiter C", "--delimiter '~'"),
]


def attempt(case, flags):
    content = case.content if isinstance(case.content, bytes) else case.content.replace("|", "\n")
    arguments = parser().parse_args(["detect", "-", *shlex.split(flags)])
    return read(content, **given(arguments, PICKING | READING))


@cache
def refusal(number):
    with pytest.raises(ValueError, match=r"\w") as caught:
        attempt(CASES[number], CASES[number].flags)
    return caught.value


@pytest.mark.parametrize("number", range(len(CASES)), ids=[case.hints for case in CASES])
def test_following_the_hint_gives_the_right_panel(number, capsys):
    case = CASES[number]
    say(str(refusal(number)))
    printed, hints = capsys.readouterr().err, case.hints.split(" + ")
    assert all(hint in printed for hint in hints), printed
    panel = attempt(case, " ".join(hints) if case.typed is None else case.typed)
    np.testing.assert_array_equal(panel.values, case.values)


def test_every_error_that_names_an_option_has_a_case():
    package = Path(cpb.__file__).parent
    option = re.compile(rf"\b({'|'.join(PICKING | READING)})=|\{{(hint|remedy|offers|_either)")
    hinting = {
        (path.name, node.lineno)
        for path in (*package.glob("io/*.py"), package / "inputs" / "dates.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Raise) and option.search(ast.unparse(node))
    }
    last = (traceback.extract_tb(refusal(k).__traceback__)[-1] for k in range(len(CASES)))
    assert hinting <= {(Path(frame.filename).name, frame.lineno) for frame in last}
