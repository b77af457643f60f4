import io
import os
import queue
import subprocess
import sys
import threading

import pytest

from haarkov import progress
from haarkov.errors import InputError
from haarkov.io import ReadingWarning, read_sequences
from haarkov.io.sequences import follow_sequences

PROSE = "It was a naïve café, and we sat.\nNobody came; it rained.\n"


def read(content, **choices):
    content = content.encode() if isinstance(content, str) else content
    return read_sequences(io.BytesIO(content), **choices)


class Dribble(io.BytesIO):
    """Gives a few bytes at a time, so that every word and character is cut somewhere."""

    def read1(self, size):
        return super().read1(7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0110\n", [list("0110")]),
        ("acgt \n\nggta\n", [list("acgt"), list("ggta")]),
        ("aaaa\nbbbb\n" * 5, [list("aaaa"), list("bbbb")] * 5),
        ("home  cart\n\n007\tNA null\n", [["home", "cart"], ["007", "NA", "null"]]),
        ("home\ncart\n" * 3, [["home", "cart"] * 3]),
        ("Activity\nhome\ncart\n", [["home", "cart"]]),
        ("2024-01-02,cart\n2024-01-01,home\n2024-01-03,home\n", [["home", "cart", "home"]]),
        ("0\n1\n1\n", [["0", "1", "1"]]),
        ("12\n5\n230\n", [["12", "5", "230"]]),
        ("home,cart,home\ncart, home\n", [["home", "cart", "home"], ["cart", "home"]]),
        ('["a", "b"]\n["b"]\n', [["a", "b"], ["b"]]),
        (PROSE, [list(PROSE.encode())]),
        (b"\x00\x01\r\n\xff", [[0, 1, 13, 10, 255]]),
        (";note\n>one x\nacgt\nNNry\n\n>empty\n>two\nAC-*\n", [list("ACGTNNRY"), list("AC-*")]),
        ("@r1\nACgt\n+\n@III\n@r2\nTT\n+\nII\n", [list("ACGT"), list("TT")]),
        ("> Shall we?\nYes, do.\n", [list(b"> Shall we?\nYes, do.\n")]),
    ],
)
def test_the_layout_tells_the_tokens(text, expected):
    assert read(text).to_lists() == expected


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        ({"tokens": "words"}, [["a", "b"], ["c"]]),
        ({"tokens": "words", "lines": False}, [["a", "b", "c"]]),
        ({"tokens": "chars"}, [["a", " ", "b"], ["c"]]),
        ({"tokens": "chars", "lines": False}, [list("a b\nc")]),
        ({"tokens": "bytes"}, [list(b"\xef\xbb\xbfa b\r\nc")]),
    ],
)
def test_tokens_can_be_chosen(choices, expected):
    assert read("\ufeffa b\r\nc", **choices).to_lists() == expected


@pytest.mark.filterwarnings("ignore::haarkov.io.ReadingWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", [PROSE, "café thé\nthé\n", ">a\nACGT\nAC\n"])
def test_windows_text_reads_like_clean_text(text, encoding):
    assert read(text.replace("\n", "\r\n").encode(encoding)).to_lists() == read(text).to_lists()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Заказ создан оплата получена доставка отправлена клиенту", "cp1251"),
        ("注文 を 受け付け ました 発送 の 準備 ができました", "cp932"),
        ("Größe Änderung prüfen", "cp1252"),
    ],
)
def test_a_code_page_is_guessed_aloud(text, encoding):
    with pytest.warns(ReadingWarning, match=encoding):
        assert read(text.encode(encoding)).to_lists() == [text.split()]


def test_a_code_page_that_shows_late_is_still_found():
    with pytest.warns(ReadingWarning, match="cp1252"):
        assert read(b"a b\n" * 100_000 + b"caf\xe9 b\n").alphabet == ["a", "b", "café"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_nothing_is_lost_where_the_pieces_meet(encoding):
    lines = [["naïve", "€uro", "x" * 9] * count for count in (3000, 1, 500, 2)]
    content = "\r\n".join(map(" ".join, lines)).encode(encoding)
    assert read_sequences(Dribble(content)).to_lists() == lines


def test_an_earlier_reading_settles_the_tokens():
    assert read("home\n", like=read("home cart\n").reading).to_lists() == [["home"]]
    assert read("ab\r\n", like=read(PROSE).reading).to_lists() == [list(b"ab\n")]
    assert read("acgt\n", like=read(">a\nacgt\n").reading).to_lists() == [list("ACGT")]


@pytest.mark.parametrize(
    ("text", "choices", "message"),
    [
        ("", {}, "empty"),
        (" \n\n", {}, "no symbols"),
        (">a\nAC?T\n", {"format": "fasta"}, "line 2: '\\?' is no residue"),
        (">a\nACGT\n", {"symbol": "x"}, "has no columns"),
        ("a b", {"tokens": "letters"}, "--tokens must be one of"),
    ],
)
def test_a_fault_is_named(text, choices, message):
    with pytest.raises(InputError, match=message):
        read(text, **choices)


def test_reading_reports_progress(tmp_path):
    (tmp_path / "long.txt").write_text("ab" * 500_000)
    shares = []
    with progress.watch(shares.append):
        read_sequences(tmp_path / "long.txt")
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("home\n", "cart\n", [{"": ["home"]}, {"": ["cart"]}]),
        ("case,event,time\nu,b,2\nu,a,1\n", "v,c,3\n", [{"u": ["a", "b"]}, {"v": ["c"]}]),
        ('{"user": 1, "page": "a"}\n', '{"user": 1, "page": "b"}\n', [{"1": ["a"]}, {"1": ["b"]}]),
    ],
)
def test_a_pipe_is_delivered_while_it_is_open(first, second, expected):
    batches = queue.Queue()
    read_end, write_end = os.pipe()
    with open(read_end, "rb") as source, open(write_end, "wb", buffering=0) as sink:
        reader = threading.Thread(target=follow_sequences, args=(source, batches.put))
        reader.start()
        for text, wanted in zip((first, second), expected, strict=True):
            sink.write(text.encode())
            batch = batches.get(timeout=60)
            assert dict(zip(batch.keys, batch, strict=True)) == wanted
        sink.close()
        reader.join()
    assert batches.empty()


def test_the_readers_load_nothing_heavy():
    heavy = {"numba", "pandas", "scipy", "sklearn", "openpyxl", "charset_normalizer"}
    code = f"import sys, haarkov.io.sequences, haarkov.io.tables; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_public_sets_are_read_by_their_protocol(shared_data):
    for path in (shared_data / "calgary").iterdir():
        sequences = read_sequences(path)
        assert [bytes(sequence) for sequence in sequences] == [path.read_bytes()]
    for name in ["pewee", "quakes", "bnrf1EB", "power", "msnbc", "hdfs", "mvad", "bach"]:
        path = shared_data / "sequences" / f"{name}.txt"
        split = list if name in ("pewee", "quakes", "bnrf1EB") else str.split
        assert read_sequences(path).to_lists() == list(map(split, path.read_text().splitlines()))
    for name, cases, events in [("sepsis", 1050, 15214), ("helpdesk", 3804, 13710)]:
        sequences = read_sequences(shared_data / "logs" / f"{name}.csv")
        assert (len(sequences), len(sequences.codes)) == (cases, events)


def test_a_padding_nul_does_not_make_words_binary_and_binary_is_not_read_as_words():
    clean = read("home cart pay\n" * 20)
    assert read("home cart pay\0\n" + "home cart pay\n" * 19).to_lists() == clean.to_lists()
    assert read("case,event\n" + "1\0,home\n" + "1,home\n" * 20).keys == ["1"]
    with pytest.raises(InputError, match="binary data, not words"):
        read(bytes(range(256)), like=clean.reading)


@pytest.mark.parametrize("mark", [",", "; ", "\t"])
def test_listed_names_may_hold_spaces(mark):
    visits = [["log in", "pay", "log out"], ["log in", "log out"]] * 3
    assert read("\n".join(map(mark.join, visits))).to_lists() == visits


def test_a_column_of_decimal_commas_is_not_taken_for_pairs():
    text = "1,5\n2,25\n3\n0,5\n"
    with pytest.raises(InputError, match="give --decimal , or --delimiter ,"):
        read(text)
    assert read(text, decimal=",", cuts=[2]).to_lists() == [["<2", ">=2", ">=2", "<2"]]
    assert read(text, delimiter=",").to_lists()[0] == ["1", "5"]


@pytest.mark.parametrize("rest", [b"@b\nAC", b"@b\nAC\n+\n", b"@b\nAC\n+\nI"])
def test_a_fastq_file_that_is_cut_short_gets_a_warning(rest):
    with pytest.warns(ReadingWarning, match="'b#2', lacks qualities"):
        found = read_sequences(io.BytesIO(b"@a\nGT\n+\nII\n" + rest))
    assert found.to_lists() == [["G", "T"], ["A", "C"]]
