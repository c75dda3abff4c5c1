import pytest

from retinobids.core.errors import InputError, MissingInputError, UsageError
from retinobids.io.formats.files import read_json
from retinobids.io.formats.yaml_file import read_yaml


def read(tmp_path, content, **options):
    path = tmp_path / "file.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_yaml(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editor_gives_the_same_content(tmp_path, encoding, newline):
    text = "a:\t1 \t\nb:\u00a0\u201c90°\u201d\n".replace("\n", newline)
    assert read(tmp_path, text.encode(encoding)) == {"a": 1, "b": "90°"}


def test_numbers_are_decimal(tmp_path):
    content = read(tmp_path, "a: 010\nb: 1e-3\nc: 1:30\nd: '08'\ne: TRUE\nf:\ng: \u22124")
    assert content == {"a": 10, "b": 0.001, "c": "1:30", "d": "08", "e": True, "f": None, "g": -4}


def test_untyped_values_keep_their_spelling(tmp_path):
    assert read(tmp_path, "ses: 01\ntask: on", typed=False) == {"ses": "01", "task": "on"}


def test_own_keys_override_merged_ones(tmp_path):
    assert read(tmp_path, "a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}")["b"] == {"x": 1, "y": 3}


def test_a_file_of_comments_is_empty(tmp_path):
    assert read(tmp_path, "# nothing\n") == read(tmp_path, "") == {}


NESTED_ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 40)
)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is repeated"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ("a: [1, 2", "close each bracket"),
        ("- 1", "keys and values"),
        ("a: &a [*a]", "nested too deeply"),
        (NESTED_ALIASES, "more than 100,000 values"),
    ],
    ids=range(6),
)
def test_faults_are_named_with_the_callers_status(tmp_path, content, said):
    with pytest.raises(UsageError, match=said):
        read(tmp_path, content, error=UsageError)


def test_a_huge_or_binary_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="limit is 1,048,576"):
        read(tmp_path, "#" * 2**21)
    with pytest.raises(InputError, match="not a text file"):
        read(tmp_path, b"PK\3\4\0\0")


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    read(tmp_path, "")
    with pytest.raises(MissingInputError, match=r"Did you mean 'file\.yaml'"):
        read_yaml(tmp_path / "file.yml")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"a": 1,}', "not valid JSON"),
        ("[1]", "JSON object"),
        ('{"a": 1, "a": 2}', "two different"),
    ],
)
def test_bad_json_is_named(tmp_path, text, said):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=said):
        read_json(tmp_path / "a.json")
