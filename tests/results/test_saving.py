import errno
import hashlib
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbridge as jb
from jaxbridge._limits import MAX_RESULT_FILE_BYTES
from jaxbridge._results import files
from jaxbridge._results.evidence import Diagnostics, Record

DATA = Path(__file__).parents[1] / "data"
SINGLE = (DATA / "evidence_v1_single.json").read_bytes()
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("saving") / "result.json"


def example(log_ml):
    details = Diagnostics(proposal_ratios=jnp.array([-jnp.inf, jnp.inf, jnp.nan, 0.1]), missed_mass=jnp.ones(2))
    options = (("tolerance", float("inf")), ("name", "nan"), ("size", (1, 2)), ("on", True), ("off", None))
    record = Record(options, ("naïve ±",), ("sigma",), (("theta", (2, 3)),), "0.0.1")
    return jb.Evidence(log_ml, log_ml / -1e7, diagnostics=details, method="warp3", _record=record)


def assert_same(got, wanted):
    assert jax.tree.structure(got) == jax.tree.structure(wanted)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_array_equal(np.asarray(ours), np.asarray(theirs), strict=True)


def write_signed(path, document):
    text = json.dumps(document["content"], sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps(document | {"sha256": hashlib.sha256(text.encode()).hexdigest()}))


def test_round_trip(precision, scratch):
    batch = jax.vmap(jax.vmap(example))(-1e5 - jnp.arange(6).reshape(2, 3) / 7)
    for evidence in (example(jnp.asarray(-1e5 / 3)), batch, batch[:0]):
        evidence.save(scratch)
        json.loads(scratch.read_text(), parse_constant=pytest.fail)
        assert_same(jb.load(scratch), evidence)


def test_version_1_files_stay_readable():
    with jax.enable_x64(False):
        single, batch = (jb.load(DATA / f"evidence_v1_{kind}.json") for kind in ("single", "batch"))
        assert jb.bayes_factor(single, single).reliable
    assert (single.log_ml, single.mcse, single.method) == (-100000.123456789, 0.0125, "warp3")
    assert single.settings == {"data": "3f9a", "target_mcse": np.inf} and single.improper == ("sigma",)
    assert single.version == "0.1.0" and single.notes == ("A note.",) and single.diagnostics.n_draws == 4000
    assert single.diagnostics.proposal_ratios.tolist() == [-np.inf, 0.25]
    assert batch.log_ml.dtype == np.float32 and batch.log_ml[:2].tolist() == [-1.5, -2.25]
    assert batch.reliable.tolist() == [True, False, False] and batch[1].flags == ("poor_overlap",)


def test_absent_diagnostics_default_and_unknown_ones_are_skipped(scratch):
    document = json.loads((DATA / "evidence_v1_batch.json").read_text())
    document["content"]["diagnostics"] = {"from_a_later_release": {}}
    write_signed(scratch, document)
    evidence = jb.load(scratch)
    assert evidence.diagnostics.effort.shape[0] == 3 and np.isnan(evidence[2].diagnostics.rhat)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a saved"),
        (b'{"log_ml": 1}', "not a saved"),
        (SINGLE[:-40], "damaged"),
        (SINGLE.replace(b"100000.12", b"100000.13"), "checksum"),
        (SINGLE.replace(b'"version":1', b'"version":2'), "newer"),
        (b'["jaxbridge.evidence",' + b"[" * 100_000, "damaged"),
    ],
    ids=["empty", "other", "cut", "digit", "newer", "deep"],
)
def test_bad_files(scratch, data, cause):
    scratch.write_bytes(data)
    with pytest.raises(jb.InputError, match=cause):
        jb.load(scratch)


def test_oversized_files_are_neither_read_nor_written(tmp_path, monkeypatch):
    path = tmp_path / "huge.json"
    path.touch()
    os.truncate(path, MAX_RESULT_FILE_BYTES + 1)
    with pytest.raises(jb.InputError, match="over the limit"):
        jb.load(path)
    path.unlink()
    monkeypatch.setattr(files, "MAX_RESULT_FILE_BYTES", 3000)
    with pytest.raises(jb.InputError, match="in slices"):
        jb.Evidence(0.0, 0.1).save(path)
    assert not path.exists()


@quick
@given(st.integers(0, len(SINGLE)), st.integers(0, 3) | st.just(len(SINGLE)), st.binary(max_size=20))
def test_any_bytes_give_the_same_result_or_our_error(scratch, start, length, patch):
    scratch.write_bytes(SINGLE[:start] + patch + SINGLE[start + length :])
    try:
        evidence = jb.load(scratch)
    except jb.InputError:
        return
    assert_same(evidence, jb.load(DATA / "evidence_v1_single.json"))


@quick
@given(st.data(), st.recursive(st.none() | st.integers() | st.text(max_size=3), st.lists, max_leaves=3))
def test_any_content_with_a_valid_checksum_loads_or_gives_our_error(scratch, data, value):
    document = json.loads(SINGLE)
    parent, key = document, "content"
    while isinstance(parent[key], dict) and data.draw(st.integers(0, 4)):
        parent, key = parent[key], data.draw(st.sampled_from(sorted(parent[key])))
    parent[key] = value
    write_signed(scratch, document)
    try:
        assert "log marginal likelihood" in repr(jb.load(scratch))
    except jb.InputError as error:
        assert "damaged" in str(error)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch, failure, step):
    def fail(*_):
        raise failure

    (tmp_path / "old.json").write_bytes(SINGLE)
    monkeypatch.setattr(os, step, fail)
    for name in ("old.json", "new.json"):
        with pytest.raises(type(failure)):
            jb.Evidence(0.0, 0.1).save(tmp_path / name)
    assert os.listdir(tmp_path) == ["old.json"] and (tmp_path / "old.json").read_bytes() == SINGLE


def test_saving_needs_values_and_a_folder(tmp_path):
    with pytest.raises(jb.InputError, match="after jit"):
        jax.jit(lambda x: jb.Evidence(x, 0.1).save(tmp_path / "a.json"))(1.0)
    with pytest.raises(FileNotFoundError, match="a.json"):
        jb.Evidence(0.0, 0.1).save(tmp_path / "absent" / "a.json")


@pytest.mark.parametrize(
    "content",
    [b'{"y": [28, 8, -3]}', b"mu\n0.5\n", b"[1]", b"\x89HDF", b'{"note": "jaxbridge.evidence"}', SINGLE + SINGLE],
    ids=["data", "draws", "list", "binary", "mention", "log of results"],
)
def test_no_other_file_is_replaced(tmp_path, content):
    (path := tmp_path / "a.json").write_bytes(content)
    (link := tmp_path / "link.json").symlink_to(path)
    for name in (path, link):
        with pytest.raises(jb.InputError, match="not a saved result"):
            jb.Evidence(0.0, 0.1).save(name)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    "content", [b"", SINGLE, json.dumps(json.loads(SINGLE), indent=2, sort_keys=True).encode()], ids=len
)
def test_a_result_or_an_empty_file_is_replaced_unless_it_is_protected(tmp_path, content):
    (path := tmp_path / "a.json").write_bytes(content)
    path.chmod(0o444)
    with pytest.raises(jb.InputError, match="write-protected"):
        jb.Evidence(-2.5, 0.1).save(path)
    assert path.read_bytes() == content
    path.chmod(0o644)
    jb.Evidence(-2.5, 0.1).save(path)
    assert jb.load(path).log_ml == -2.5


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="streams have no names here")
@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_log_behind_a_stream_is_added_to(tmp_path, monkeypatch, mode):
    with open(log := tmp_path / "job.log", mode) as stream, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stream)
        (name := tmp_path / "stdout").symlink_to(f"/dev/fd/{stream.fileno()}")  # as /dev/stdout is
        print("before")
        jb.Evidence(-2.5, 0.1).save(name)
        print("after")
    before, saved, after = log.read_text().splitlines()
    assert (before, after) == ("before", "after")
    assert json.loads(saved)["content"]["estimate"]["log_ml"]["values"] == [-2.5]
