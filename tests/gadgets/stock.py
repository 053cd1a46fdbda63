"""What Gadgetron's stock gadgets do to readouts, by their source at 846ed3f. None of them changes the header."""

from collections import defaultdict

import numpy as np

from holdstill.raw.layout import flagged
from tests.scans import to_image, to_kspace


def noise_adjust(raw):
    """Whitens the lines, and keeps the noise scan to itself."""
    noise = np.hstack([raw.samples[index] for index in np.flatnonzero(flagged(raw.heads, "IS_NOISE_MEASUREMENT"))])
    whitener = np.linalg.inv(np.linalg.cholesky(noise @ noise.conj().T / (noise.shape[1] - 1))) * np.sqrt(2 * 0.793)
    raw.keep(raw.lines)
    raw.map_lines(lambda samples: whitener @ samples)


def pca_coils(raw):
    """Holds each slice back until its last or 100th readout, and then turns it to principal components of its own.

    A slice that reaches neither is never sent.
    """
    held, turns, order = defaultdict(list), {}, []
    for index in raw.lines:
        number, middle = raw.idx["slice"][index], int(raw.heads["center_sample"][index])
        held[number].append(index)
        if number not in turns and (len(held[number]) >= 100 or flagged(raw.heads[index], "LAST_IN_SLICE")):
            central = np.hstack([raw.samples[each][:, middle - 8 : middle + 8] for each in held[number]])
            turns[number] = np.linalg.svd(central - central.mean(1, keepdims=True), full_matrices=False)[0].conj().T
        if number in turns:
            for each in held.pop(number):
                raw.samples[each] = turns[number] @ raw.samples[each]
                order.append(each)
    raw.keep(np.array(order, int))


def coil_reduction(raw, coils_out):
    raw.samples = [each[:coils_out] for each in raw.samples]


def remove_oversampling(raw):
    encoding = raw.scan().header.encoding(0)
    ratio = encoding.encoded.fov_mm[1] / encoding.recon.fov_mm[1]
    for index, samples in enumerate(raw.samples):
        kept = int(samples.shape[1] / ratio)
        raw.samples[index] = to_kspace(to_image(samples)[:, (samples.shape[1] - kept) // 2 :][:, :kept])
    for field in ("center_sample", "discard_pre", "discard_post"):
        raw.heads[field] = raw.heads[field] / ratio
