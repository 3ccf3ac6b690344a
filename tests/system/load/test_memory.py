import gc
import ssl
import weakref

from trio.testing import memory_stream_pair

from ppia_carrier.authority import server_stream


async def test_a_finished_connection_is_freed_without_the_collector():
    gc.disable()
    try:
        with server_stream(memory_stream_pair()[0], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)) as stream:
            alive = weakref.ref(stream)
        del stream
        assert alive() is None
    finally:
        gc.enable()
