import pytest

from cgn_core import InputError
from cgn_core.files.documents import read_document


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
        return read_document(tmp_path / "a.yaml").content

    return read


def test_scalars_mean_what_a_modeller_expects(read):
    assert read("a: 1e-3\non: NO\nNO: 010\nb: '1'\nc: -.inf\nd:\ne: 8:30\nf: True") == {
        "a": 0.001,
        "on": "NO",
        "NO": 10,
        "b": "1",
        "c": float("-inf"),
        "d": None,
        "e": "8:30",
        "f": True,
    }


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end_reads_the_same(read, encoding):
    assert read("unit: µg – dose\r\nk: 2\r\n", encoding) == {"unit": "µg – dose", "k": 2}


def test_anchors_and_merges_work(read):
    assert read("a: &x {b: 1, c: 2}\nd: {<<: *x, c: 3}")["d"] == {"b": 1, "c": 3}


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 10)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:\n  k: 1\n  k: 2", "line 3: duplicate key 'k'; it is also on line 2"),
        ("a:\n\tk: 1", "line 2: .* spaces, not tabs"),
        ("a: [1, 2", "not valid YAML"),
        ("", "found 0"),
        ("- 1", "expected `key: value`"),
        ("a: &a [*a]", "nested more than"),
        ("a: " + "[" * 2000 + "]" * 2000, "nested more than"),
        (BOMB, "counting aliases"),
        ("#" * 2_000_001, "too many bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_yaml_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
