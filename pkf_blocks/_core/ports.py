"""A block's signals on a host's wires, where a flag stands for a gap."""

import re
from typing import Any

import numpy as np

from systems import ModelError
from systems._support import arguments as read
from systems._support.labels import Labels, read_labels
from systems._support.linalg import Array

from .base import BlockBase
from .hosted import HostedBlock


class Ports:
    """Inputs are z, u and perhaps flags for z. Outputs are the block's, and perhaps flags for them."""

    def __init__(
        self,
        block: BlockBase,
        dt: Any,
        inputs: Labels,
        outputs: Labels,
        validity: bool,
        output_validity: bool,
        predictor: bool,
    ) -> None:
        width = _width(inputs)
        names_u = isinstance(block, BlockBase) and block.ninputs and width == block.ninputs + block.ncontrols
        self.hosted = HostedBlock(block, None if names_u else width, dt, predictor)
        self.validity, self.output_validity = bool(validity), bool(output_validity)
        block = self.hosted.block
        z, u = block.input_labels, block.control_labels
        signals = _named(inputs, "inputs", z + u) if names_u else _named(inputs, "inputs", z) + u
        out = _named(outputs, "outputs", block.output_labels)
        self.inputs = signals + _flags(signals[: len(z)]) * self.validity
        self.outputs = out + _flags(out) * self.output_validity

    def labels(self) -> tuple[list[str], list[str]]:
        """The names of the inputs and outputs, for a host that connects by name."""
        for name, labels in (("inputs", self.inputs), ("outputs", self.outputs)):
            if len(set(labels)) < len(labels):
                raise ModelError(f"The labels {labels} repeat. Pass {name}=, a list of different names.")
        return self.inputs, self.outputs

    def split(self, values: Array) -> tuple[Array, Array]:
        """z, with NaN where its flag is down, and u."""
        m, r = self.hosted.block.ninputs, self.hosted.block.ncontrols
        if len(values) != len(self.inputs):
            raise ModelError(f"The block has the inputs {self.inputs}, but is given {len(values)} values.")
        if not np.isfinite(values[m:]).all():
            label = self.inputs[m + np.isfinite(values[m:]).argmin()]
            raise ModelError(f"The input {label} is NaN or infinite. Only a sample can have a gap.")
        z = np.where(values[m + r :] > 0.5, values[:m], np.nan) if self.validity else values[:m]
        return z, values[m : m + r]

    def join(self, out: Array) -> Array:
        """The output as the wires carry it."""
        if not self.output_validity:
            return out
        gaps = np.isnan(out)
        return np.concatenate([np.where(gaps, 0.0, out), ~gaps])


def _width(inputs: Any) -> int | None:
    if inputs is None or isinstance(inputs, str):
        return None if inputs is None else 1
    return len(inputs) if isinstance(inputs, list | tuple) else read.integer(inputs, "inputs", 1)


def _named(labels: Labels, name: str, own: list[str]) -> list[str]:
    given = read_labels(labels, name, len(own))
    return given if isinstance(given, list) else own


def _flags(labels: list[str]) -> list[str]:
    """gps gives gps_valid, and y[0] gives y_valid[0]: python-control reads an index only at the end."""
    return [re.sub(r"(\[\d+\])?$", r"_valid\1", label, count=1) for label in labels]
