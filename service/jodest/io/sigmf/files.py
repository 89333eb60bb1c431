"""Finds the SigMF recordings among some files: pairs, and collections of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from jodest.core import InvalidInputError
from jodest.io.sigmf.metadata import Collection, Metadata, parsed
from jodest.io.sigmf.recording import check_sha512
from jodest.io.sources import Source, naming
from jodest.io.types import Caps, quoted

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


@dataclass(frozen=True, slots=True)
class Pair:
    meta: Source
    metadata: Metadata
    dataset: Source


class Finder:
    def __init__(self, sources: Sequence[Source], caps: Caps) -> None:
        self._caps = caps
        self._datasets: set[str] = set()
        self._by_path = {PurePosixPath(source.name): source for source in sources}
        self._by_name: dict[str, list[Source]] = {}
        for path, source in self._by_path.items():
            self._by_name.setdefault(path.name.lower(), []).append(source)

    def pair(self, source: Source) -> Pair:
        """The recording that a metadata or dataset file belongs to."""
        stem = PurePosixPath(source.name).stem
        with naming(source.name):
            meta = source if source.suffix == META else self._beside(source, stem + META)
            metadata = parsed(Metadata, meta, self._caps)
            about = metadata.globals
            if about.metadata_only and about.dataset is None:
                raise InvalidInputError("This is metadata only (core:metadata_only), with no samples.")
            dataset = self._beside(meta, about.dataset or stem + DATA)
            if dataset.name in self._datasets:
                raise InvalidInputError(
                    f"The samples in {quoted(dataset.name)} are named twice. Name them once."
                )
            self._datasets.add(dataset.name)
            return Pair(meta, metadata, dataset)

    def collection(self, source: Source) -> list[Pair]:
        """Its recordings, in the order of core:streams."""
        pairs = []
        with naming(source.name):
            for stream in parsed(Collection, source, self._caps).streams:
                meta = self._beside(source, stream.name.removesuffix(META) + META)
                check_sha512(meta, stream.hash, "the collection")
                pairs.append(self.pair(meta))
        return pairs

    def _beside(self, source: Source, name: str) -> Source:
        """Only the last part of `name` counts, so metadata cannot reach outside its own folder."""
        name = PurePosixPath(name.replace("\\", "/")).name
        elsewhere = self._by_name.get(name.lower(), [])
        found = self._by_path.get(PurePosixPath(source.name).parent / name) or source.neighbour(name)
        if found is None and len(elsewhere) != 1:
            raise InvalidInputError(
                f"The SigMF recording lacks its file {quoted(name)}. Keep the files together, or pack them "
                "in an archive."
            )
        return found or elsewhere[0]
