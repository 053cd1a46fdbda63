"""Decide which readouts make which image, before the samples of more than a few are read."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.completeness import (
    acceleration,
    has_ended,
    missing_images,
    missing_lines,
    spacing,
    unkept_promises,
    without_zero_filled_ends,
)
from holdstill.raw.compression import COMPRESSED, seems_compressed
from holdstill.raw.echoes import first_of_each_echo
from holdstill.raw.folding import folding_obstacle, may_be_reduced, too_few_coils
from holdstill.raw.geometry import Geometry, locate, parallel_stacks
from holdstill.raw.grouping import Group, group_images
from holdstill.raw.header import Encoding
from holdstill.raw.kinds import Kind, sort_readouts, usual
from holdstill.raw.labels import check_counters, scrambled, slices_by_position, zero_filled
from holdstill.raw.layout import LOW_GAIN_FLAG, check_limit, flagged
from holdstill.raw.losses import lost_images, lost_lines, skipped_readouts
from holdstill.raw.low_gain import estimate_factors
from holdstill.raw.noise import measure_noise
from holdstill.raw.phase_correction import Readouts
from holdstill.raw.placement import Placement, line_numbers, place
from holdstill.raw.readout import read_lines
from holdstill.raw.references import calibration_lines, image_navigators, most_alike, needs_calibration
from holdstill.raw.refusals import refuse_unusable
from holdstill.raw.scan import RawScan
from holdstill.raw.shots import Shots, renumbered, tell_shots
from holdstill.raw.survey import survey
from holdstill.raw.timing import readout_times_s
from holdstill.settings import Settings
from holdstill.spelling import counted

UNCALIBRATED = "the scan is undersampled and has no calibration lines"


class ImageKey(NamedTuple):
    """The counters that tell one image from another."""

    encoding: int
    repetition: int
    phase: int
    set: int
    contrast: int
    slice: int


@dataclass(frozen=True, eq=False)
class ImagePlan:
    """One image's readouts, as indices into the scan's.

    Attributes
    ----------
    centre, geometry
        The readout nearest the centre of k-space, and where the image lies.
    lines, shots
        Integer (line,), in the order of acquisition; `shots` is None when they cannot be told.
    trains
        How the shots of this image's slice were told.
    incomplete, obstacle
        What did not arrive, and why correction cannot be tried; empty when all is well.
    mislabelled
        Whether the obstacle is that its line numbers make no sense.
    number
        From 1, along its stack and then through the volumes.
    """

    key: ImageKey
    encoding: Encoding
    placement: Placement
    centre: int
    geometry: Geometry
    lines: np.ndarray
    shots: np.ndarray | None
    trains: Shots
    calibration: np.ndarray
    phase_correction: np.ndarray
    incomplete: str
    obstacle: str
    mislabelled: bool = False
    number: int = 0


@dataclass(frozen=True, eq=False)
class ScanPlan:
    """A scan, sorted.

    Attributes
    ----------
    parallel
        The images' indices, as `geometry.parallel_stacks` orders them.
    groups
        The images that can be solved as one head.
    noise
        The covariance (coil, coil) of one sample of an image line.
    times_s
        Float (readout,): seconds since the first image line, NaN for other readouts; None without usable stamps.
    """

    scan: RawScan
    kinds: np.ndarray
    images: tuple[ImagePlan, ...]
    parallel: list[list[int]]
    groups: tuple[Group, ...]
    noise: np.ndarray | None
    incomplete: str
    notes: tuple[str, ...]
    times_s: np.ndarray | None = None


def plan_scan(scan: RawScan, settings: Settings, *, one_of_many: bool = False) -> ScanPlan:
    """Raises `InputError` for a scan that cannot be reconstructed.

    With `one_of_many`, the other slices or stacks went to other machines and are not missed.
    """
    refuse_unusable(scan, sort_readouts(scan.header, scan.heads))
    found = survey(scan)
    unmeasured = zero_filled(scan.heads, found.empty)
    scan = slices_by_position(scan, sort_readouts(scan.header, scan.heads, unmeasured))
    heads, kinds = scan.heads, sort_readouts(scan.header, scan.heads, unmeasured)
    if not len(lines := np.flatnonzero(kinds == Kind.IMAGE)):
        raise InputError("the scan's image lines hold only zeros")
    check_limit("the number of images", len(np.unique(_keys(heads[lines]), axis=0)))
    images: list[ImagePlan] = []
    notes = list(scan.notes)
    if unmeasured.any():
        notes.append(f"{counted(unmeasured.sum(), 'readout')} held only zeros, and counted as not measured")
    absent, noise = "", measure_noise(scan, np.flatnonzero(kinds == Kind.NOISE), heads[lines])
    ended, n_skipped = has_ended(heads, scan.header), 0 if one_of_many else skipped_readouts(heads)
    for space in np.unique(heads["encoding_space_ref"][lines]).tolist():
        own, encoding = lines[heads["encoding_space_ref"][lines] == space], scan.header.encoding(space)
        notes += check_counters(heads[own], encoding)
        placement = place(scan, own, encoding)
        beyond = line_numbers(heads[own]) > placement.last_line
        kinds[own[beyond]], own = Kind.AUXILIARY, own[~beyond]
        encoding = without_zero_filled_ends(encoding, heads[own], heads[unmeasured])
        planned = _plan_images(scan, kinds, own, encoding, placement, settings, n_skipped)
        if fault := scrambled(heads, found, [(each.lines, each.shots) for each in planned]):
            planned = [replace(each, obstacle=fault, mislabelled=True) for each in planned]
        else:
            planned = _with_folding_named(scan, _with_low_gain_restored(scan, planned, noise))
        images += planned
        whole = next((heads[each.lines] for each in planned if not each.incomplete), None)
        notes += [*planned[0].placement.notes, *unkept_promises(scan.header, encoding, heads[own], whole)]
        if ended:
            lost, remarks = lost_images(heads[own], encoding, n_skipped, one_of_many=one_of_many)
        else:
            lost, remarks = missing_images(heads[own], encoding, one_of_many=one_of_many), []
        absent, notes = absent or lost, notes + remarks
    check_limit("the number of pixels in all images", sum(int(np.prod(each.encoding.recon.matrix)) for each in images))
    if not heads["read_dir"][lines].any():
        notes.append("the readouts carry no geometry, so the images' position and orientation are unknown")
    if settings.bias_correction and seems_compressed(scan, images[len(images) // 2].lines):
        notes.append(COMPRESSED)
    images.sort(key=lambda each: each.key)
    series, places = [each.key[:-1] for each in images], [each.geometry for each in images]
    parallel = parallel_stacks(series, places)
    groups = group_images(series, places, [each.encoding.thickness_mm for each in images])
    numbered = _numbered(images, [index for stack in parallel for index in stack], one_of_many=one_of_many)
    incomplete = _lacking(numbered, parallel, absent)
    if scan.cut and not incomplete and not ended:
        incomplete = "the file breaks off before the end of the scan"
    times_s = _times_s(scan, kinds == Kind.IMAGE)
    return ScanPlan(scan, kinds, numbered, parallel, groups, noise, incomplete, tuple(notes), times_s)


def _lacking(images: tuple[ImagePlan, ...], parallel: list[list[int]], absent: str) -> str:
    """What did not arrive, in the numbers of the images that did. `absent` tells of whole ones."""
    if absent:
        stack = [images[index] for index in parallel[0]]
        steps_mm = np.linalg.norm(np.diff([each.geometry.centre for each in stack], axis=0), axis=1)
        wide = np.flatnonzero(steps_mm > 1.5 * steps_mm.min(initial=np.inf)) if "slices" in absent else ()
        after = ", ".join(str(stack[index].number) for index in wide)
        return absent + f", with a gap after slice{'s' * (len(wide) > 1)} {after}" * bool(after)
    short = sorted((each for each in images if each.incomplete), key=lambda each: each.number)
    others = f"; {len(short)} of {len(images)} slices lack lines" * (len(short) > 1)
    return f"slice {short[0].number}: {short[0].incomplete}{others}" if short else ""


def _numbered(images: list[ImagePlan], order: list[int], *, one_of_many: bool) -> tuple[ImagePlan, ...]:
    """Machines that share a scan count what the header promises, so that no two give the same number."""
    numbers = np.argsort(order)
    if one_of_many:
        for index, image in enumerate(images):
            own = [each for each in order if images[each].key[:-1] == image.key[:-1]]
            # A machine that has one slice cannot know its place in the stack.
            places = *image.key[1:-1], own.index(index) if len(own) > 1 else image.key.slice
            numbers[index] = image.key.encoding
            for name, count in zip(ImageKey._fields[1:], places, strict=True):
                numbers[index] = numbers[index] * (image.encoding.limits.get(name, (0, 0, 0))[1] + 1) + count
    return tuple(replace(image, number=int(number) + 1) for image, number in zip(images, numbers, strict=True))


def _times_s(scan: RawScan, is_line: np.ndarray) -> np.ndarray | None:
    of_lines = readout_times_s(scan, np.flatnonzero(is_line))
    if of_lines is None:
        return None
    times_s = np.full(len(is_line), np.nan)
    times_s[is_line] = of_lines
    return times_s


def _with_low_gain_restored(scan: RawScan, images: list[ImagePlan], noise: np.ndarray | None) -> list[ImagePlan]:
    placement, readouts = images[0].placement, [Readouts(each.lines, each.phase_correction) for each in images]
    if (factors := estimate_factors(scan, readouts, placement, noise)) is None:
        return images
    count = sum(flagged(scan.heads[each.lines], LOW_GAIN_FLAG).sum() for each in images)
    note = (
        f"estimated factors of about {abs(factors).mean():.2f} restored {counted(count, 'low-gain line')}; "
        "the scanner's twix file has the exact ones"
    )
    placement = replace(placement, low_gain_factors=factors, notes=(*placement.notes, note))
    return [replace(each, placement=placement) for each in images]


def _with_folding_named(scan: RawScan, images: list[ImagePlan]) -> list[ImagePlan]:
    usable, placement = [each for each in images if not each.obstacle], images[0].placement
    shown = acceleration(scan.heads[usable[0].lines]) if usable else 0
    if not usable or not may_be_reduced(usable[0].encoding, placement.grid.fov_mm[0], shown):
        return images
    slices = []
    for index in np.unique(np.arange(1, 4) * len(usable) // 4):
        heads = scan.heads[usable[index].lines]
        lines = read_lines(
            scan, usable[index].lines, placement, usual(heads["active_channels"]), placement.centres(heads)
        )
        slices.append((lines[0], line_numbers(heads) - placement.centre_line))
    obstacle = folding_obstacle(slices)
    return [replace(each, obstacle=each.obstacle or obstacle) for each in images]


def _keys(heads: np.ndarray) -> np.ndarray:
    return np.stack([heads["encoding_space_ref"], *(heads["idx"][name] for name in ImageKey._fields[1:])], axis=1)


def _by_slice(scan: RawScan, indices: np.ndarray) -> dict[int, np.ndarray]:
    slices = scan.heads["idx"]["slice"][indices]
    order = np.argsort(slices, kind="stable")
    numbers, starts = np.unique(slices[order], return_index=True)
    return defaultdict(lambda: indices[:0], zip(numbers.tolist(), np.split(indices[order], starts[1:]), strict=False))


def _plan_images(
    scan: RawScan,
    kinds: np.ndarray,
    lines: np.ndarray,
    encoding: Encoding,
    placement: Placement,
    settings: Settings,
    n_skipped: int,
) -> list[ImagePlan]:
    references = _by_slice(scan, np.flatnonzero(kinds == Kind.SEPARATE_CALIBRATION))
    navigators = _by_slice(scan, image_navigators(scan.heads, kinds, lines))
    keys, counts = np.unique(_keys(scan.heads[lines]), axis=0, return_counts=True)
    most_lines = {contrast: int(counts[keys[:, 4] == contrast].max()) for contrast in set(keys[:, 4].tolist())}
    fullest = dict[tuple[int, ...], int]()
    for counters, count in zip(keys.tolist(), counts.tolist(), strict=True):
        fullest[tuple(counters[:-1])] = max(count, fullest.get(tuple(counters[:-1]), 0))
    ended, images = has_ended(scan.heads, scan.header), []
    echoes = np.unique(first_of_each_echo(scan.heads[lines], scan.header), return_inverse=True)[1]
    for number, indices in _by_slice(scan, lines).items():
        arrivals = echoes[np.searchsorted(lines, indices)]
        trains = tell_shots(scan.heads[indices], arrivals, encoding.echo_train_length, settings)
        indices = indices[trains.order]
        keys = _keys(scan.heads[indices])
        for counters in np.unique(keys, axis=0):
            key, mine = ImageKey(*counters.tolist()), (keys == counters).all(1)
            own, heads = indices[mine], scan.heads[indices[mine]]
            size = usual(heads["active_channels"]) * max(len(own), placement.wide.matrix[0]) * placement.wide.matrix[1]
            check_limit("the number of samples in one image", size)
            shots = None if trains.labels is None else renumbered(trains.labels[mine])
            calibration = calibration_lines(scan, own, references[number], indices)
            breaks_off = lines[-1] in own and (shots is None or _last_is_shortest(np.bincount(shots)))
            if ended:
                incomplete = lost_lines(heads, encoding, fullest[key[:-1]], n_skipped)
            else:
                incomplete = missing_lines(heads, encoding, most_lines[key.contrast], breaks_off)
            obstacle = f"the scan is incomplete: {incomplete}" if incomplete else trains.obstacle
            centre = int(own[abs(line_numbers(heads) - placement.centre_line).argmin()])
            n_coils = int(scan.samples(np.array([centre]))[0].any(1).sum())
            obstacle = obstacle or too_few_coils(n_coils, spacing(line_numbers(heads)))
            # Last, since given sensitivities take this obstacle away.
            if not obstacle and not len(calibration) and needs_calibration(line_numbers(heads)):
                obstacle = UNCALIBRATED
            where = encoding, placement, centre, locate(scan.heads[centre], scan.header, encoding)
            navigating = most_alike(scan, heads["idx"][0], navigators[number])
            images.append(ImagePlan(key, *where, own, shots, trains, calibration, navigating, incomplete, obstacle))
    return images


def _last_is_shortest(train_lengths: np.ndarray) -> bool:
    return bool((train_lengths[-1] < train_lengths[:-1]).all())
