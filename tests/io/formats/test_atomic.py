import multiprocessing
import os
from pathlib import Path

import pytest

from retinobids.core.errors import CannotCreateError
from retinobids.io.formats.atomic import atomic_file, exclusive, staged_folder


def publish(root, text):
    with exclusive(root, "sub-01"), staged_folder(root, "sub-01") as staging:
        for name in ("sub-01/a", f"sub-01/only-{text}", "sub-01.html"):
            (staging / name).write_text(text)


def contents(root):
    files = (path for path in root.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path.relative_to(root).as_posix(): path.read_text() for path in files}


def expected(text):
    return dict.fromkeys(["sub-01/a", f"sub-01/only-{text}", "sub-01.html"], text)


def publish_and_die(root, renames):
    def dying(move):
        def count(*paths):
            nonlocal renames
            if (renames := renames - 1) < 0:
                os._exit(9)
            return move(*paths)

        return count

    Path.rename, Path.replace = dying(Path.rename), dying(Path.replace)
    publish(root, "new")


@pytest.mark.parametrize("renames", range(4))
def test_a_run_killed_at_any_step_leaves_one_whole_set_of_results(tmp_path, renames):
    publish(tmp_path, "old")
    process = multiprocessing.get_context("fork").Process(
        target=publish_and_die, args=(tmp_path, renames)
    )
    process.start()
    process.join()
    assert process.exitcode == 9
    assert len({path.read_text() for path in tmp_path.glob("sub-01/*")}) <= 1
    with exclusive(tmp_path, "sub-01"):
        assert contents(tmp_path) == expected("new" if renames else "old")


def test_parallel_runs_take_turns(tmp_path):
    with multiprocessing.get_context("fork").Pool(3) as pool:
        pool.starmap(publish, [(tmp_path, str(k)) for k in range(9)])
    assert contents(tmp_path) == expected((tmp_path / "sub-01.html").read_text())


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_file(tmp_path / "a.txt") as partial:
        partial.write_text("half")
        raise ZeroDivisionError
    assert contents(tmp_path) == {"a.txt": "old"}


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(CannotCreateError, match="out"):
        publish(tmp_path / "out", "new")
