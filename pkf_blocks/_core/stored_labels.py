"""The labels of a block in a file."""

from typing import Any

from systems._support.labels import fitted_columns, fitted_to

from .fields import Fields, Kind

_SIGNALS = ("inputs", "controls", "outputs")


def keeping_labels(kind: Kind) -> Kind:
    """`kind`, for a block that took its labels from a model.

    A block keeps the labels that it was built with. Its model may have been renamed since, with
    python-control's `update_names`, so they cannot be taken from the model again.
    """

    def describe(block: Any) -> dict[str, Any]:
        labels = {
            signal: {"names": list(names), "columns": fitted_columns(names)}
            for signal, names in zip(_SIGNALS, block._labels, strict=True)
            if names
        }
        return kind.describe(block) | {"labels": labels}

    def build(fields: Fields) -> Any:
        block = kind.build(fields)
        if "labels" in fields:  # format version 1 has none
            stored = fields.part("labels")
            block._labels = tuple(
                names and _labels(stored.part(signal), len(names))
                for signal, names in zip(_SIGNALS, block._labels, strict=True)
            )
        return block

    return Kind(kind.name, describe, build)


def _labels(fields: Fields, count: int) -> list[str]:
    return fitted_to(fields.texts("names", count), fields.of("columns", list))
