import math

import pytest

from bayescal_ns.errors import BayesCalError
from bayescal_ns.textfiles import read_table


def read(tmp_path, content, encoding="utf-8"):
    (tmp_path / "table").write_bytes(content.encode(encoding))
    return read_table(tmp_path / "table", ("flux_jy",), ("error",), ("name",))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_any_unicode_encoding(tmp_path, encoding):
    table = read(tmp_path, "name,flux_jy\r\nCéphée\xa0A,−1.5\r\n", encoding)
    assert table == {"flux_jy": [-1.5], "name": ["Céphée A"]}


def test_titles_comments_and_decimal_commas(tmp_path):
    assert read(tmp_path, "My sources\n\nName;Flux Jy\n# bright\na;1,5\n;\n")["flux_jy"] == [1.5]


@pytest.mark.parametrize("cell", ["", "nan", "NaN"])
def test_an_optional_cell_may_be_blank(tmp_path, cell):
    assert math.isnan(read(tmp_path, f"flux_jy,error\n1,{cell}\n")["error"][0])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("name,flux_jy\na,nan\n", "line 2, column flux_jy"),
        ("name;flux_jy\na;1,234\n", "not a plain number"),
        ("name,flux_jy\na,1\nTotal,1\n", "line 3: a row of totals"),
        ("name,flux_jy\na,1,5\n", "more cells"),
        ("flux_jy,flux_jy\n1,2\n", "two columns"),
        ("name,flux_jy\n", "no rows"),
        pytest.param("x" * 200_000, "no header", id="one enormous cell"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, words):
    with pytest.raises(BayesCalError, match=words):
        read(tmp_path, content)


def test_a_misspelt_optional_column_gets_a_warning(tmp_path, caplog):
    assert read(tmp_path, "flux_jy,eror,survey\n1,2,3\n") == {"flux_jy": [1.0]}
    assert [each.split(": ")[1] for each in caplog.messages] == [
        "its column eror is ignored; did you mean error?"
    ]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_quoted_cell_may_hold_line_breaks(tmp_path, delimiter):
    content = 'name,"flux\r\njy"\r\n"Fornax\r\n\r\n# A, ""west""",1\r\n5" dish,2\r\nb,x'
    content = content.replace(",", delimiter)
    with pytest.raises(BayesCalError, match="line 7, column flux_jy"):
        read(tmp_path, content)
    names = [" ".join(f'Fornax # A{delimiter} "west"'.split()), '5" dish', "b"]
    assert read(tmp_path, content.replace("b" + delimiter + "x", "b" + delimiter + "3")) == {
        "flux_jy": [1, 2, 3],
        "name": names,
    }


def test_a_stray_quote_does_not_swallow_the_rows_below(tmp_path):
    assert read(tmp_path, 'flux_jy,name\n1,"a\n2,b\n3,"c"\n')["flux_jy"] == [1, 2, 3]
