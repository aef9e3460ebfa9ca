"""The warning that a step does not fit its period. test_embedded.py checks the estimate itself."""

import re
from dataclasses import replace

import pytest
from feedback_toys import Boat
from support import Slider, untrained

import targets
from export import instructions, target, writer
from runtime.bundle import Bundle
from train.errors import TrainError

CHIP = target.load("cortex-m4")


def target_file(folder, clock_line, name="cortex-m4"):
    text = re.sub("clock_mhz.*", "", (targets.FOLDER / f"{name}.toml").read_text())
    (folder / "chip.toml").write_text(f"{text}\n{clock_line}\n")
    return str(folder / "chip.toml")


@pytest.fixture
def export(tmp_path, caplog):
    """Export a step. Returns the manifest, and the warning about its period or else ""."""

    def run(step, chip):
        caplog.clear()
        writer.export(step, chip, tmp_path / "bundle")
        warning = "".join(text for text in caplog.messages if "unlikely to fit" in text)
        return Bundle(tmp_path / "bundle").manifest, warning

    return run


def chip_with_room_for(count, step):
    cycles = count * instructions.CYCLES_PER_INSTRUCTION
    return replace(CHIP, clock_mhz=cycles / step.problem.dt / 1e6)


@pytest.mark.slow
def test_the_samples_that_the_warning_names_are_the_most_that_fit(export):
    step = untrained(Slider(), hidden=(8,))
    manifest, warning = export(step, CHIP)
    assert not warning
    slow = chip_with_room_for(0.8 * manifest["instructions"]["step"], step)
    samples = int(re.search(r"Set samples = (\d+)", export(step, slow)[1])[1])
    assert not export(step, replace(slow, samples=samples))[1]
    assert export(step, replace(slow, samples=samples + 1))[1]


@pytest.mark.slow
def test_the_cure_is_a_smaller_network_or_else_more_time(export):
    step = untrained(Slider(), hidden=(64, 64))
    assert "Train a smaller network" in export(step, chip_with_room_for(5000, step))[1]
    _, warning = export(step, chip_with_room_for(200, step))
    assert "No smaller network" in warning
    clock_mhz = int(re.search(r"a clock of (\d+) MHz", warning)[1])
    assert not export(step, replace(CHIP, clock_mhz=clock_mhz))[1]


@pytest.mark.slow
def test_a_declared_loop_must_fit_too(export):
    step = untrained(Boat(), hidden=(8,))
    manifest, _ = export(step, CHIP)
    assert "with the feedback loop" in instructions.describe(manifest)[0]
    tight = chip_with_room_for(1.1 * manifest["instructions"]["step"], step)
    assert "with its feedback loop" in export(step, tight)[1]


@pytest.mark.slow
def test_a_target_without_a_clock_gets_the_estimate_alone(export, tmp_path):
    manifest, warning = export(untrained(Slider()), target.load(target_file(tmp_path, "")))
    estimate, advice = instructions.describe(manifest)
    assert not warning and "instructions" in estimate and "give clock_mhz" in advice


@pytest.mark.parametrize("value", ["168_000_000", "0", "-5", "nan", "inf", "true", '"168"'])
def test_a_bad_clock_is_refused(value, tmp_path):
    with pytest.raises(TrainError, match="clock_mhz must be a number of MHz"):
        target.load(target_file(tmp_path, f"clock_mhz = {value}"))


def test_a_clock_is_only_for_a_microcontroller(tmp_path):
    assert target.load(target_file(tmp_path, "clock_mhz = 72.5")).clock_mhz == 72.5
    with pytest.raises(TrainError, match="only for the architecture cortex-m4"):
        target.load(target_file(tmp_path, "clock_mhz = 1500", "cpu"))
