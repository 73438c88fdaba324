"""The one private part of grpcio that the agent calls."""

import grpc

from benchmarks.ports import free_port
from edge_agent.endpoints.channel import Channel, write
from slotwise.config.values import Address


async def test_this_grpcio_still_sends_a_message_the_way_that_the_agent_does():
    async def echo(messages, context):
        await context.send_initial_metadata(())
        async for message in messages:
            yield message

    handlers = {"Echo": grpc.stream_stream_rpc_method_handler(echo)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("test", handlers)])
    server.add_insecure_port(str(address := Address("127.0.0.1", free_port())))
    await server.start()
    channel = Channel(address, is_secure=False)
    try:
        stream = channel.open("/test/Echo", (), 30)
        await stream.wait_for_connection()
        await write(stream, b"hello")
        assert await stream.read() == b"hello"
    finally:
        await channel.close()
        await server.stop(None)
