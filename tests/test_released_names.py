"""Programs written against a release keep working. The tests that write outputs pin those."""

from dataclasses import fields

import pytest

from retinobids import api
from retinobids.cli.parser import build_parser
from retinobids.core.findings.catalogue import CATALOGUE
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.protocol.values import PARSERS
from retinobids.pipeline.options import Options
from retinobids.records.participant import HemisphereAreas
from retinobids.records.plan import Plan
from retinobids.retinotopy.estimate import HemisphereMaps, MapEstimate
from tests.support.released import (
    api_names,
    assert_keeps,
    member_names,
    output_names,
    setting_names,
)
from tests.support.simulated import tiny_dataset

REACHABLE = (ParticipantPaths, Plan, HemisphereAreas, HemisphereMaps, MapEstimate)


def test_the_api_keeps_its_names_and_signatures():
    assert_keeps("api", api_names())


def test_what_the_api_returns_keeps_its_members():
    assert_keeps("members", (n for kind in REACHABLE for n in member_names(kind.__name__, kind)))


def test_run_keeps_its_keywords():
    assert_keeps("keywords", (each.name for each in fields(Options)))


def test_the_command_keeps_its_flags():
    assert_keeps("flags", build_parser()._option_string_actions)


def test_the_settings_and_the_protocol_keep_their_keys():
    assert_keeps("settings", setting_names())
    assert_keeps("protocol", PARSERS)


def test_findings_keep_their_codes():
    assert_keeps("findings", (kind.code for kinds in CATALOGUE.values() for kind in kinds))


@pytest.mark.slow
def test_the_group_level_and_predictions_keep_their_files_and_columns(tmp_path):
    bids_dir = tiny_dataset(tmp_path, participants=3).bids_dir
    for level in ("participant", "group"):
        api.run(bids_dir, tmp_path / "out", level, skip_bids_validation=True)
    assert_keeps("group", output_names(tmp_path / "out"))
    api.run(bids_dir, tmp_path / "new", participant_labels="01", template=tmp_path / "out")
    assert_keeps("prediction", output_names(tmp_path / "new"))
