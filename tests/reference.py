"""The paper's insertion (Algorithm 1) and extraction, one cell at a time, in plain Python.

It shares no code with dpfp, only the stored format of its randomness, so the two can be held against each other.
A table is a dict from primary key (a tuple of integers and strings) to a row of codes 0 … size-1, with None for NULL.
"""

import hashlib
import hmac
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal, localcontext
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

SLOTS = 128  # L

Key = tuple[int | str, ...]
Table = Mapping[Key, Sequence[int | None]]


def derive(key: bytes, *path: bytes | str | int) -> bytes:
    mac = hmac.new(key, digestmod=hashlib.sha256)
    for part in path:
        data = part if isinstance(part, bytes) else str(part).encode()
        mac.update(len(data).to_bytes(4, "big") + data)
    return mac.digest()


def fingerprint(secret: bytes, recipient: str, trial: int = 1) -> list[int]:
    """The bits of Hash(secret | internal id), for the internal id of one SVT trial."""
    digest = derive(secret, "fingerprint", derive(secret, "internal id", recipient, trial))
    return [digest[slot // 8] >> slot % 8 & 1 for slot in range(SLOTS)]


def key_blocks(key: Key) -> Iterator[bytes]:
    """An integer takes one block. A string takes one for its length, then as many as its bytes need."""
    for part in key:
        if isinstance(part, int):
            yield part.to_bytes(8, "big", signed=True) + bytes(8)
        else:
            data = part.encode()
            yield len(data).to_bytes(16, "little")
            for start in range(0, len(data), 16):
                yield data[start : start + 16].ljust(16, b"\0")


class Aes:
    def __init__(self, key: bytes) -> None:
        self.encrypt = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update

    def cbc_mac(self, blocks: Iterable[bytes]) -> bytes:
        state = bytes(16)
        for block in blocks:
            state = self.encrypt(bytes(a ^ b for a, b in zip(state, block, strict=True)))
        return state

    def words(self, seed: bytes) -> tuple[int, int]:
        block = self.encrypt(seed)
        return int.from_bytes(block[:8], "little"), int.from_bytes(block[8:], "little")


class Attribute(NamedTuple):
    name: str
    size: int
    sensitivity: int  # Δ


class Column:
    """The generator 𝒰 for one attribute, and what it does to one cell."""

    def __init__(self, release_key: bytes, attribute: Attribute, epsilon: float) -> None:
        bits = math.floor(math.log2(attribute.sensitivity)) + 1  # K
        with localcontext(prec=60):
            self.selecting_words = 2 * math.ceil(2**64 / (Decimal(epsilon / bits).exp() + 1))  # 2p of all words
        self.largest = attribute.size - 1
        self.slot_generator = Aes(derive(release_key, "slot", attribute.name, 0))
        self.bit_generators = [Aes(derive(release_key, "candidates", attribute.name, bit)) for bit in range(bits)]

    def slot(self, seed: bytes) -> int:
        return self.slot_generator.words(seed)[0] % SLOTS

    def selected(self, seed: bytes) -> Iterator[tuple[int, int]]:
        """The position and the mask x of each bit that carries a mark."""
        for position, generator in enumerate(self.bit_generators):
            selection, mask = generator.words(seed)
            if selection < self.selecting_words:
                yield position, mask % 2

    def marked(self, seed: bytes, value: int, fingerprint_bit: int) -> int:
        for position, mask in self.selected(seed):
            value ^= (mask ^ fingerprint_bit) << position
        return min(value, self.largest)

    def bit_votes(self, seed: bytes, value: int, leaked: int) -> list[int]:
        """As printed: every selected bit votes for x ⊕ B."""
        return [mask ^ ((value ^ leaked) >> position & 1) for position, mask in self.selected(seed)]

    def cell_votes(self, seed: bytes, value: int, leaked: int) -> list[int]:
        """As dpfp does: the cell votes for the fingerprint bit that would have brought it nearer to the leak."""
        from_zero, from_one = (abs(leaked - self.marked(seed, value, bit)) for bit in (0, 1))
        return [] if from_zero == from_one else [int(from_one < from_zero)]


class Reference:
    def __init__(self, secret: bytes, attributes: Sequence[Attribute], epsilon: float, release: int = 1) -> None:
        release_key = derive(secret, "release", release)
        self.row_generator = Aes(derive(release_key, "row"))
        self.columns = [Column(release_key, attribute, epsilon) for attribute in attributes]

    def insert(self, source: Table, bits: Sequence[int]) -> dict[Key, list[int | None]]:
        """The copy for the fingerprint `bits`."""
        copy = {}
        for key, row in source.items():
            seed = self.row_generator.cbc_mac(key_blocks(key))
            copy[key] = [
                None if value is None else column.marked(seed, value, bits[column.slot(seed)])
                for column, value in zip(self.columns, row, strict=True)
            ]
        return copy

    def extract(self, source: Table, leak: Table, *, as_printed: bool = False) -> str:
        """Each slot's majority: 0, 1, or ? where there is none."""
        counts = [[0, 0] for _ in range(SLOTS)]
        for key in leak.keys() & source.keys():
            seed = self.row_generator.cbc_mac(key_blocks(key))
            for column, value, leaked in zip(self.columns, source[key], leak[key], strict=True):
                if value is not None and leaked is not None:
                    for vote in (column.bit_votes if as_printed else column.cell_votes)(seed, value, leaked):
                        counts[column.slot(seed)][vote] += 1
        return "".join("?" if zeros == ones else "01"[ones > zeros] for zeros, ones in counts)
