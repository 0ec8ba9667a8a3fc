import gzip

import pytest

from streamroute.errors import InputError
from streamroute.files.reading import read_bytes
from streamroute.files.tables import read_table
from tests.maps.support import write

CLEAN = "name,speed\nSão Brás,1234.5\nÉvora,0.25\n"
COLUMNS = {"name": [], "speed": ["velocity"]}


@pytest.fixture
def table(tmp_path):
    return lambda content: read_table(*write(tmp_path, {"t.csv": content}), COLUMNS, required=list(COLUMNS))


SAVED_FORMS = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons with points": CLEAN.replace(",", ";"),
    "quoted decimal commas": 'name,speed\nSão Brás,"1234,5"\nÉvora,"0,25"\n',
    "grouped": CLEAN.replace("1234.5", '"1,234.5"'),
    "grouped in German": "name;speed\nSão Brás;1.234,5\nÉvora;0,25\n",
    "grouped in French": "name;speed\nSão Brás;1\u202f234,5\nÉvora;0,25\n",
    "case and padding": ' NAME , Velocity \n "São Brás" , 1234.5\nÉvora ,0.25 \n',
    "title and empty rows": "Speeds, by name\n\n" + CLEAN.replace("\n", "\n,\n\n"),
    "separator hint": "sep=,\n" + CLEAN,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "repeated header": CLEAN.replace("\nÉ", "\nname,speed\nÉ"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_reads_alike(table, form):
    read = table(SAVED_FORMS[form])
    assert read.texts("name") == ["São Brás", "Évora"]
    assert read.numbers("speed").tolist() == [1234.5, 0.25]
    assert any("Windows-1252" in note for note in read.notes) == (form == "cp1252")


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("name,speed\na,1.234\n", 1.234),
        ("name;speed\na;1,234\n", 1.234),
        ("name;speed\na;1.234\nb;2,5\n", 1234),
        ("name;speed\na;1.234\nb;2.5\n", 1.234),
        ('name,speed\na,"1,234"\nb,2.5\n', 1234),
    ],
)
def test_other_values_settle_the_decimal_mark(table, content, first):
    assert table(content).numbers("speed")[0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;speed\na;1.234\n", "line 2: speed '1.234' could mean 1.234 or 1234"),
        ('name,speed\na,"1,234"\n', "line 2: speed '1,234' could mean"),
        ("name,speed\na,1,5\n", "line 2: 3 cells under 2 headings"),
        ('title\nname,speed\n"a\nb",1\n\nc,fast\n', "line 6: speed 'fast' is not a finite number"),
        ("name,speed\na,nan\n", "line 2: speed 'nan' is not a finite"),
        ("name,speed\na,1e999\n", "line 2: speed '1e999' is not a finite"),
        ("name,speed\na,\n", "line 2: speed is empty"),
        ("name,speed\na,1\nb", "line 3: the file is truncated"),
        ('name,speed\n"a,1\nb,2\n', "line 2: a quote is never closed"),
        ("title\nname,sped\n", "line 2: the header lacks speed"),
        ("name,speed,Speed\n", "line 1: two columns give speed"),
        (CLEAN.encode() + b"\xff,1\n", "line 4: is not UTF-8"),
        ("\n \n", "is empty"),
        (b"\x89PNG\0\0\0\rIHDR", "is not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "is truncated"),
        (CLEAN.encode("utf-16")[:-1], "is cut short"),
    ],
)
def test_a_fault_is_named_with_its_line(table, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        table(content).numbers("speed")


def test_the_size_limit_applies_after_unpacking(tmp_path):
    [path] = write(tmp_path, {"zeros": gzip.compress(bytes(10_001))})
    assert len(read_bytes(path, limit=10_001)) == 10_001
    with pytest.raises(InputError, match="limit of 10,000 bytes"):
        read_bytes(path, limit=10_000)
