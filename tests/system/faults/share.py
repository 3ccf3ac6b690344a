"""A FUSE file system that passes through to a folder, with a network share's limits. It runs on Debian's Python.

It has no shared mmap, and its folders refuse fsync. So does each file whose name has "unsyncable" in it.
"""

import errno
import os
import sys
from pathlib import Path

from fusepy import FUSE, Operations


class Share(Operations):
    chmod = staticmethod(os.chmod)
    mkdir = staticmethod(os.mkdir)
    open = staticmethod(os.open)
    rmdir = staticmethod(os.rmdir)
    unlink = staticmethod(os.unlink)

    def __call__(self, operation, path, *arguments):
        return super().__call__(operation, f".{path}", *arguments)

    def init(self, path):
        print("mounted", flush=True)

    def getattr(self, path, handle=None):
        status = os.lstat(path)
        return {name: getattr(status, name) for name in ("st_mode", "st_nlink", "st_size", "st_uid", "st_gid")}

    def readdir(self, path, handle):
        return [entry.name for entry in os.scandir(path)]

    def rename(self, path, new):
        Path(path).rename(f".{new}")

    def create(self, path, mode):
        return os.open(path, os.O_CREAT | os.O_RDWR, mode)

    def read(self, path, size, offset, handle):
        return os.pread(handle, size, offset)

    def write(self, path, data, offset, handle):
        return os.pwrite(handle, data, offset)

    def truncate(self, path, length, handle=None):
        os.truncate(path, length)

    def release(self, path, handle):
        os.close(handle)

    def fsync(self, path, data_only, handle):
        if "unsyncable" in path:
            raise OSError(errno.EIO, path)

    def fsyncdir(self, path, data_only, handle):
        raise OSError(errno.EINVAL, path)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    FUSE(Share(), sys.argv[2], foreground=True, nothreads=True, direct_io=True)
