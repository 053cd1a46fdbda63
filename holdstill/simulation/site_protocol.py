"""A site's own protocol in the simulator's terms, and the changes to it that a scanner's console allows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from holdstill.data import Grid, estimation_obstacle
from holdstill.errors import InputError
from holdstill.raw.assembly import assemble, echo_spacing_s
from holdstill.raw.completeness import longest_run, spacing
from holdstill.raw.contrast import inversion_time_ms
from holdstill.raw.header import Header
from holdstill.raw.plan import ScanPlan
from holdstill.raw.timing import ECHO_RANGE_S
from holdstill.simulation.layout import Layout, Orientation, Schedule
from holdstill.simulation.presets import Preset
from holdstill.simulation.protocol import Order, Protocol

_USUAL_NOISE, _USUAL_CALIBRATION_LINES, _USUAL_GAP, _USUAL_COILS = 0.002, 24, 0.25, 20
_ORIENTATIONS: tuple[Orientation, ...] = ("sagittal", "coronal", "axial")


@dataclass(frozen=True)
class SiteProtocol(Protocol):
    """With the very rows of a real scan, and with its very trains unless `order` is to deal the rows out."""

    own_rows: tuple[int, ...] = ()
    own_trains: tuple[tuple[int, ...], ...] = ()

    def rows(self) -> np.ndarray:
        return np.array(self.own_rows) if self.own_rows else super().rows()

    def trains(self) -> list[np.ndarray]:
        return [np.array(each) for each in self.own_trains] or super().trains()


def from_scan(plan: ScanPlan, n_slices: int) -> tuple[Preset, list[str]]:
    """A short stack in the protocol of the scan's largest stack, and what had to be assumed. Raises `InputError`."""
    members = max((group.members for group in plan.groups), key=len)
    image = plan.images[members[len(members) // 2]]
    data, damage = assemble(plan, image)
    if cause := image.obstacle or damage or estimation_obstacle(data.shots, len(data.lines), data.grid):
        raise InputError(f"this scan cannot be corrected as it is: {cause}")
    assert data.shots is not None
    averages = plan.scan.heads["idx"]["average"][image.lines]
    rows, shots, (n_rows, _) = data.rows[averages == averages[0]], data.shots[averages == averages[0]], data.grid.matrix
    step = spacing(np.unique(rows))
    # The simulator's regular rows pass through the centre.
    rows = rows - (np.bincount((rows - n_rows // 2) % step).argmax() + step // 2) % step + step // 2
    rows, shots = (each[(rows >= 0) & (rows < n_rows)] for each in (rows, shots))
    if n_rows // 2 not in rows:
        raise InputError("the scan does not measure the centre of k-space, and the simulator needs that")
    below, above = int(rows.min()), n_rows - 1 - int(rows.max())
    n_calibration = len(data.calibration.rows) if data.calibration else longest_run(rows) if step > 1 else 0
    assumed = [] if plan.noise is not None else ["a usual noise level, as the file has no noise scan"]
    noise = _USUAL_NOISE if plan.noise is None else _noise_fraction(plan.noise, data.lines)
    protocol = SiteProtocol(
        data.grid,
        len(data.lines),
        step,
        n_calibration,
        len(np.unique(shots)),
        "interleaved",
        noise,
        echo_spacing_s=float(np.clip(echo_spacing_s(plan, image), 0.003, 0.05)),
        partial_fourier=1 - max(below, above) / n_rows if abs(below - above) > 2 * step else 1.0,
        omitted_side="low" if below > above else "high",
        reference="separate" if data.calibration else "embedded",
        own_rows=tuple(np.unique(rows).tolist()),
        own_trains=tuple(tuple(rows[shots == shot].tolist()) for shot in np.unique(shots)),
    )
    thickness_mm, tr_s, concatenations = image.encoding.thickness_mm, _tr_s(plan.scan.header), 1
    if len(members) > 1:
        steps = np.diff([plan.images[index].geometry.centre for index in members], axis=0)
        spacing_mm = float(np.median(np.linalg.norm(steps, axis=1)))
        thickness_mm = next(g.assumed_thickness_mm for g in plan.groups if g.members is members) or thickness_mm
    else:
        spacing_mm = thickness_mm * (1 + _USUAL_GAP)
        assumed.append("a stack with gaps of a quarter slice, as the file's slices have no neighbours")
    if plan.times_s is not None:
        starts_s = [plan.times_s[image.lines[data.shots == shot]].min() for shot in np.unique(data.shots)]
        tr_s = round(float(np.median(np.diff(starts_s))), 3)
        whole_s = np.ptp(np.concatenate([plan.times_s[plan.images[index].lines] for index in members]))
        concatenations = max(round(whole_s / (np.ptp(starts_s) + tr_s)), 1)
    layout = Layout(
        n_slices,
        thickness_mm,
        round(spacing_mm - thickness_mm, 3),
        _ORIENTATIONS[int(abs(image.geometry.normal).argmax())],
        tr_s=tr_s,
        concatenations=min(concatenations, n_slices // 2),
        averages=len(np.unique(averages)),
    )
    return _preset(protocol, layout, plan.scan.header), assumed


def from_header(header: Header, n_slices: int, train_length: int | None, order: Order) -> tuple[Preset, list[str]]:
    """The same from a header alone, which tells neither the line order nor where the slices lie."""
    encoding = header.encoding(0)
    if not (train_length := train_length or encoding.echo_train_length):
        raise InputError("the header does not give the echo train length; set --echo-train-length")
    (n_rows, n_columns), (phase_mm, read_mm) = encoding.encoded.matrix, encoding.encoded.fov_mm
    kept = min(encoding.recon.fov_mm[1] / read_mm, 1)  # without the readout oversampling
    first, last, centre = encoding.limits.get("kspace_encoding_step_1", (0, 0, 0))
    share = (last - first + 1) / n_rows if last > first else 1
    n_coils, n_lines = header.number("acquisitionSystemInformation/receiverChannels"), header.parameter(".*RefLines.*")
    spacing_s = (header.number("sequenceParameters/echo_spacing") or 0) / 1000
    timed = ECHO_RANGE_S[0] <= spacing_s <= ECHO_RANGE_S[1]
    separate = encoding.acceleration > 1 and encoding.calibration_mode in ("separate", "external")
    protocol = SiteProtocol(
        Grid((n_rows, round(n_columns * kept)), (phase_mm, read_mm * kept)),
        int(n_coils or _USUAL_COILS),
        encoding.acceleration,
        int(n_lines or _USUAL_CALIBRATION_LINES),
        1,
        order,
        _USUAL_NOISE,
        echo_spacing_s=float(np.clip(spacing_s, 0.003, 0.05)) if timed else 0.01,
        partial_fourier=max(share, 0.55) if share < 0.92 else 1.0,
        omitted_side="low" if centre - first < last - centre else "high",
        reference="separate" if separate else "embedded",
    )
    protocol = replace(protocol, n_shots=math.ceil(len(protocol.rows()) / train_length))
    if cause := _obstacle(protocol):
        raise InputError(f"such a scan cannot be corrected: {cause}")
    layout = Layout(n_slices, encoding.thickness_mm, _USUAL_GAP * encoding.thickness_mm, tr_s=_tr_s(header))
    assumed = {
        f"the line order {order} (see --order)": True,
        "axial slices with gaps of a quarter slice, one average and a usual noise level": True,
        f"{_USUAL_COILS} coils": not n_coils,
        f"{_USUAL_CALIBRATION_LINES} calibration lines": not n_lines and encoding.acceleration > 1,
        "echoes 10 ms apart": not timed,
    }
    return _preset(protocol, layout, header), [text for text, holds in assumed.items() if holds]


def changes(start: Preset) -> Iterator[tuple[str, Preset]]:
    """Each keeps the train length and the noise of one sample, so the scan may take longer."""
    own, layout = start.protocol, start.layout
    assert isinstance(own, SiteProtocol)
    n_echoes = max(map(len, own.trains()))
    # The contrast stays nearly the same if the centre of k-space stays early, or late, in its train.
    order: Order = "centric" if own.centre_echo < n_echoes / 4 and own.centre_shot < 2 else "interleaved"
    dealt = replace(own, own_trains=(), order=order)
    if not _reach_the_middle(own):
        yield f"the line order {order}, in which every shot crosses k-space", replace(start, protocol=dealt)
    regular = replace(dealt, own_rows=(), n_shots=1, order=order if _reach_the_middle(own) else _order_like(own))
    others = {
        f"acceleration {own.acceleration - 1}": own.acceleration > 1
        and replace(regular, acceleration=own.acceleration - 1),
        "calibration lines inside the image's trains": own.reference == "separate"
        and replace(regular, reference="embedded"),
        "no partial Fourier": own.partial_fourier < 1 and replace(regular, partial_fourier=1.0),
    }
    for name, protocol in others.items():
        if protocol:
            noise = own.noise_fraction * _mean_energy(own) / _mean_energy(protocol)
            protocol = replace(protocol, n_shots=math.ceil(len(protocol.rows()) / n_echoes), noise_fraction=noise)
            if not _obstacle(protocol):
                yield name, _fitted(replace(start, protocol=protocol))
    if layout.gap_mm > 0.05 * layout.thickness_mm:
        yield "no gap between the slices", replace(start, layout=replace(layout, gap_mm=0.0))


def _reach_the_middle(protocol: Protocol) -> bool:
    """Whether every shot has a line about as near the centre as interleaving would give it."""
    nearest = max(int(abs(train - protocol.grid.matrix[0] // 2).min()) for train in protocol.trains())
    return nearest <= 0.6 * protocol.n_shots * protocol.acceleration + 1


def _order_like(protocol: Protocol) -> Order:
    """So that a change of something else does not mend the order too."""
    widest = max(int(np.ptp(train)) for train in protocol.trains())
    return "sequential" if widest < 0.5 * np.ptp(protocol.rows()) else "paper"


def _mean_energy(protocol: Protocol) -> float:
    """Of a measured line, for a head's usual spectrum."""
    return float(np.mean(1 / (1 + ((protocol.rows() - protocol.grid.matrix[0] // 2) / 1.5) ** 2)))


def _noise_fraction(covariance: np.ndarray, lines: np.ndarray) -> float:
    noise, energy = float(np.mean(covariance.diagonal().real)), float(np.mean(abs(lines.astype(complex)) ** 2))
    return noise / max(energy - noise, noise)


def _obstacle(protocol: Protocol) -> str:
    shots = np.repeat(np.arange(protocol.n_shots), [len(train) for train in protocol.trains()])
    return estimation_obstacle(shots, protocol.n_coils, protocol.grid)


def _tr_s(header: Header) -> float | None:
    return (header.number("sequenceParameters/TR") or 0) / 1000 or None


def _preset(protocol: Protocol, layout: Layout, header: Header) -> Preset:
    protocol.check_size()
    inversion_ms, short = inversion_time_ms(header), (layout.tr_s or math.inf) < 1.2
    layout = replace(layout, ti_s=inversion_ms and inversion_ms / 1000)
    return _fitted(Preset(protocol, layout, "flair" if inversion_ms else "t1" if short else "t2"))


def _fitted(preset: Preset) -> Preset:
    """With as many concatenations as the slices need to fit into the TR."""
    try:
        Schedule.plan(preset.protocol, preset.layout)
    except InputError:
        if preset.layout.concatenations == preset.layout.n_slices:
            raise
        return _fitted(replace(preset, layout=replace(preset.layout, concatenations=preset.layout.concatenations + 1)))
    return preset
