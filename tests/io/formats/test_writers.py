import json

import numpy as np

from retinobids.io.formats.tables import read_table
from retinobids.io.formats.writers import write_json, write_table


def test_text_in_a_table_stays_text_in_its_cell(tmp_path):
    write_table(
        tmp_path / "a.tsv",
        ["a", "b", "c"],
        [["=1+1", 'tab\tand "line"\n', -1.5], [None, np.nan, True]],
    )
    assert read_table(tmp_path / "a.tsv") == [
        {"a": "'=1+1", "b": 'tab and "line"', "c": "-1.5"},
        {"a": "n/a", "b": "n/a", "c": "true"},
    ]


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "a.json", {"a": np.array([1, np.nan]), "b": np.int32(2)})
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [1, None], "b": 2}
