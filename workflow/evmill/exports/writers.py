"""Finds an export's writer. Each has `write_sequence`, and may have `write_index` and the cameras that it `NEEDS`."""

from types import ModuleType


def writer_of(name: str) -> ModuleType:
    match name:
        case "openlabel":
            from evmill.exports import openlabel

            return openlabel
        case "yolo":
            from evmill.exports import yolo

            return yolo
        case "coco":
            from evmill.exports import coco

            return coco
        case "tumtraf":
            from evmill.exports import tumtraf

            return tumtraf
        case "mot" | "emot":
            from evmill.exports import mot

            return mot
        case "dsec":
            from evmill.exports import dsec

            return dsec
        case "dsec-mod":
            from evmill.exports import dsec_mod

            return dsec_mod
        case "cosec":
            from evmill.exports import cosec

            return cosec
        case _:
            from evmill.exports import prophesee

            return prophesee
