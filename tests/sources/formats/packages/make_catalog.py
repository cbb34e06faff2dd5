"""Writes formats.sas7bcat.gz with the ReadStat library inside pyreadstat, since haven cannot write a catalog."""

import ctypes
import gzip
from ctypes import c_char_p, c_double, c_size_t, c_ssize_t, c_void_p
from pathlib import Path

from pyreadstat import _readstat_writer

FORMATS = {"ARMS": {0: "Intervention group", 1: "Usual care"}, "ANSWERS": {-9: "Refused", 99: "Don't know"}}
DOUBLE = 5

library = ctypes.CDLL(_readstat_writer.__file__)
library.readstat_writer_init.restype = library.readstat_add_label_set.restype = c_void_p
with gzip.open(Path(__file__).with_name("formats.sas7bcat.gz"), "wb") as file:

    @ctypes.CFUNCTYPE(c_ssize_t, c_void_p, c_size_t, c_void_p)
    def write(data, size, _):
        return file.write(ctypes.string_at(data, size))

    writer = c_void_p(library.readstat_writer_init())
    library.readstat_set_data_writer(writer, write)
    for name, labels in FORMATS.items():
        label_set = c_void_p(library.readstat_add_label_set(writer, DOUBLE, c_char_p(name.encode())))
        for code, text in labels.items():
            library.readstat_label_double_value(label_set, c_double(code), c_char_p(text.encode()))
    library.readstat_begin_writing_sas7bcat(writer, None)
    assert library.readstat_end_writing(writer) == 0
