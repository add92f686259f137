"""Counting the scrambled AX.25 frames in BPSK symbols whose checksums hold."""

import binascii

import numpy as np


def _crc_x25(data):
    """X.25's CRC is CCITT's with every byte's bits in the other order."""
    return binascii.crc_hqx(data, 0xFFFF) ^ 0xFFFF


def count_frames(symbols):
    signs = np.real(symbols).ravel() > 0
    return count_in_bits(signs[1:] == signs[:-1])


def count_in_bits(bits):
    """`bits` are after NRZI decoding: no change is 1."""
    bits = np.asarray(bits).ravel().astype(np.uint8)
    text = "".join(map(str, bits[17:] ^ bits[5:-12] ^ bits[:-17]))
    frames = 0
    for part in text.split("01111110"):
        part = part.replace("111110", "11111")
        if len(part) % 8 == 0 and len(part) >= 8 * 17:
            data = int(part, 2).to_bytes(len(part) // 8)
            frames += _crc_x25(data[:-2]) == int.from_bytes(data[-2:])
    return frames
