"""Measurements, and the folder that holds a JSON file of them for each section."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.suite import OURS, SECTIONS, SIZES


@dataclass(frozen=True)
class Record:
    """One stage of a job. A job that did not finish ends with a record of no stage, whose note says why."""

    workload: str
    size: int
    tool: str
    stage: str = ""
    inputs: int = 0
    seconds: float | None = None
    relative: float | None = None  # to the time of another call, in turns with it
    extra: float | None = None  # seconds more than another call, likewise
    peak: float | None = None  # of the whole process, in MB
    added: float | None = None  # to that peak by this stage
    colors: int | None = None
    nodes: int | None = None  # of the tape that was compiled, with the terms of its dots
    note: str = ""  # on a stage: how its result differs from ours

    @property
    def failed(self) -> bool:
        return self.note.startswith(("FAILED", "SHAPE", "VALUES"))


@dataclass(frozen=True)
class Setting:
    hardware: str
    versions: str
    load: float
    quick: bool


class Row:
    """What all the libraries did on one workload at one size."""

    def __init__(self, section: str, records: Sequence[Record]) -> None:
        self.section, self.workload = section, records[0].workload
        self.inputs = max(record.inputs for record in records) or records[0].size
        self.records = {(record.tool, record.stage): record for record in records}

    def __str__(self) -> str:
        return f"{self.workload}, {self.inputs:,}"

    def get(self, stage: str, tool: str = OURS, quantity: str = "seconds") -> float | None:
        return getattr(self.records.get((tool, stage)), quantity, None)

    def stopped(self, tool: str) -> str:
        return getattr(self.records.get((tool, "")), "note", "")

    def lead(self, stage: str, tools: Iterable[str], theirs: str = "", quantity: str = "seconds") -> float | None:
        """The best figure of those tools, in their stage if it has another name, over ours."""
        figures = (self.get(theirs or stage, tool, quantity) for tool in tools)
        return ratio(min(filter(None, figures), default=None), self.get(stage, OURS, quantity))


def ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.settings: dict[str, Setting] = {}
        self.records: dict[str, list[Record]] = {}
        for section in SECTIONS:
            if (path := folder / f"{section}.json").exists():
                saved = json.loads(path.read_text())
                self.settings[section] = Setting(**saved["setting"])
                self.records[section] = [Record(**record) for record in saved["records"]]

    def save(self, section: str, setting: Setting, records: list[Record]) -> None:
        """Replace the section's records of these workloads, and keep those of the others."""
        measured = {record.workload for record in records}
        records = [old for old in self.records.get(section, []) if old.workload not in measured] + records
        self.settings[section], self.records[section] = setting, records
        self.folder.mkdir(parents=True, exist_ok=True)
        saved = {"setting": asdict(setting), "records": [asdict(record) for record in records]}
        (self.folder / f"{section}.json").write_text(json.dumps(saved, indent=1))

    def rows(self, *sections: str, of: Iterable[str] | None = None) -> list[Row]:
        """The rows of those sections, by default the three sizes, and of those workloads, by default all."""
        groups: dict[tuple[str, str, int], list[Record]] = {}
        for section in sections or SIZES:
            for record in self.records.get(section, []):
                if of is None or record.workload in of:
                    groups.setdefault((section, record.workload, record.size), []).append(record)
        return [Row(section, records) for (section, *_), records in groups.items()]

    def everything(self) -> list[Record]:
        return [record for records in self.records.values() for record in records]
