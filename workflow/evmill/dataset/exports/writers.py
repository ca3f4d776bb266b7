"""Finds an export's writer. Each has `write_sequence`, and may have `write_index` and the cameras that it `NEEDS`."""

from types import ModuleType


def writer_of(name: str) -> ModuleType:
    match name:
        case "openlabel":
            from evmill.dataset.exports import openlabel

            return openlabel
        case "yolo":
            from evmill.dataset.exports import yolo

            return yolo
        case "coco":
            from evmill.dataset.exports import coco

            return coco
        case "tumtraf":
            from evmill.dataset.exports import tumtraf

            return tumtraf
        case "mot" | "emot":
            from evmill.dataset.exports import mot

            return mot
        case "dsec":
            from evmill.dataset.exports import dsec

            return dsec
        case "dsec-mod":
            from evmill.dataset.exports import dsec_mod

            return dsec_mod
        case "cosec":
            from evmill.dataset.exports import cosec

            return cosec
        case _:
            from evmill.dataset.exports import prophesee

            return prophesee
