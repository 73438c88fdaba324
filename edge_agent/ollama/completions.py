"""Translates the body of a chat or a generation into OpenAI's."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, takewhile
from typing import Any, NamedTuple

from edge_agent.ollama import context
from edge_agent.ollama.bodies import Chat, Completion, Generate, Message
from edge_agent.ollama.plan import CHAT, Dialect, Plan, encoded
from slotwise.errors import InputError

Body = dict[str, Any]

_CHAT, _COMPLETE, _INFILL = b"/v1/chat/completions", b"/v1/completions", b"/infill"
# Options that only llama.cpp has, each with the value at which it does nothing.
_LLAMA_CPPS = {"typical_p": 1, "mirostat": 0, "repeat_last_n": 64}
_IMAGE_TYPES = {"iVBOR": "png", "R0lGO": "gif", "UklGR": "webp"}  # by how their base64 begins


class Server(NamedTuple):
    model: str = ""
    """The word that leads to it."""
    dialect: Dialect = Dialect.LLAMA_CPP
    fim: Sequence[int] = ()
    """Its tokens for filling in the middle, if they are known."""


def translate(path: bytes, server: Server, data: bytes) -> tuple[Plan, bytes]:
    """Raises InputError."""
    asked = (Chat if path == CHAT else Generate).parse(data)
    plan = Plan(
        path,
        asked.model,
        streams=asked.stream,
        unloads=asked.unloads,
        num_ctx=asked.options.num_ctx,
        top_logprobs=asked.top_logprobs if asked.logprobs else None,
    )
    if isinstance(asked, Chat):
        plan, body = _chat(asked, plan, asked.messages, asked.tools)
    elif asked.template:
        raise InputError("a `template` cannot be given here; format the prompt, and set `raw`")
    elif asked.raw or asked.suffix:
        plan, body = _text(asked, plan, server)
    else:
        plan, body = _prompt(asked, plan)
    if not (asked.messages if isinstance(asked, Chat) else asked.prompt or asked.suffix):
        return plan._replace(target=b"", needs=()), b""
    if server.dialect is not Dialect.LLAMA_CPP:
        plan = plan._replace(prefill="")
    body |= _sampling(asked, server.dialect) | _format(asked, server) | {"stream": asked.stream}
    if asked.stream:
        body["stream_options"] = {"include_usage": True}
    return plan, encoded({"model": server.model} | body)


def _prompt(asked: Generate, plan: Plan) -> tuple[Plan, Body]:
    said = context.messages_in(asked.context) if asked.context else []
    if asked.system:
        rest = (each for each in said if each["role"] != "system")
        said = [{"role": "system", "content": asked.system}, *rest]
    said.append({"role": "user", "content": asked.prompt})
    messages = [Message.model_validate(each) for each in said]
    messages[-1].images = asked.images
    return _chat(asked, plan._replace(context=context.begun_with(said)), messages, [])


def _chat(
    asked: Completion, plan: Plan, messages: Sequence[Message], tools: list[Body]
) -> tuple[Plan, Body]:
    messages, prefill = _with_one_prefill(messages)
    body: Body = {"messages": list(_messages(messages))}
    if tools:
        body["tools"] = [{"type": "function"} | each for each in tools]
    if asked.think is not None:
        effort = {"reasoning_effort": asked.think} if isinstance(asked.think, str) else {}
        body |= effort | {"chat_template_kwargs": {"enable_thinking": bool(asked.think), **effort}}
    if asked.logprobs:  # llama.cpp gives none unless it is asked for an alternative too
        body |= {"logprobs": True, "top_logprobs": max(asked.top_logprobs, 1)}
    uses = {"tools": tools, "thinking": asked.think, "vision": any(m.images for m in messages)}
    needs = ("completion", *filter(uses.get, uses))
    return plan._replace(target=_CHAT, needs=needs, prefill=prefill), body


def _with_one_prefill(messages: Sequence[Message]) -> tuple[Sequence[Message], str]:
    """What the assistant says last is the beginning of its answer. An empty one is none."""
    last = list(takewhile(lambda m: m.role == "assistant" and not m.tool_calls, reversed(messages)))
    prefill = "\n\n".join(each.content for each in reversed(last) if each.content)
    begun = [Message(role="assistant", content=prefill)] * bool(prefill)
    return [*messages[: len(messages) - len(last)], *begun], prefill


def _text(asked: Generate, plan: Plan, server: Server) -> tuple[Plan, Body]:
    """For a prompt that goes through no chat template."""
    is_llama_cpp = server.dialect is Dialect.LLAMA_CPP
    unfit = ["system", "context", "images", "think", *["logprobs"] * (not is_llama_cpp)]
    if given := next((key for key in unfit if getattr(asked, key)), None):
        raise InputError(f"`{given}` cannot be given with `{'suffix' if asked.suffix else 'raw'}`")
    plan = plan._replace(target=_COMPLETE, needs=("completion",))
    body: Body = {"max_tokens": None}  # here OpenAI's API would stop after 16
    if asked.logprobs:
        body["n_probs"] = max(asked.top_logprobs, 1)
    if is_llama_cpp and asked.format != "":
        body["json_schema"] = _schema(asked)
    if not (asked.suffix and is_llama_cpp):
        return plan, body | {"prompt": asked.prompt} | (
            {"suffix": asked.suffix} if asked.suffix else {}
        )
    if not server.fim:  # this route keeps only as much around the gap as fits one batch
        parts = {"input_prefix": asked.prompt, "input_suffix": asked.suffix}
        return plan._replace(target=_INFILL), body | parts
    prefix, suffix, middle = server.fim  # only a prompt that begins with text is given its BOS
    return plan, body | {"prompt": ["", prefix, asked.prompt, suffix, asked.suffix, middle]}


def _schema(asked: Completion) -> Body:
    return asked.format if isinstance(asked.format, dict) and asked.format else {"type": "object"}


def _format(asked: Completion, server: Server) -> Body:
    if asked.format == "":
        return {}
    if asked.format == "json" and server.dialect is not Dialect.LLAMA_CPP:
        return {"response_format": {"type": "json_object"}}
    schema = {"name": "answer", "schema": _schema(asked)}
    return {"response_format": {"type": "json_schema", "json_schema": schema}}


def _sampling(asked: Completion, dialect: Dialect) -> Body:
    given = asked.options.model_dump(exclude={"num_ctx", "num_predict"}, exclude_none=True)
    if asked.options.num_predict > 0:
        given["max_tokens"] = asked.options.num_predict
    if given.get("seed", 0) < 0:  # which asks for a random one
        del given["seed"]
    if dialect is Dialect.LLAMA_CPP:
        return given
    for key, neutral in _LLAMA_CPPS.items():
        if given.pop(key, neutral) != neutral:
            raise InputError(f"this model's server has no option `{key}`")
    if "repeat_penalty" in given:
        given["repetition_penalty"] = given["repeat_penalty"]  # as vLLM and SGLang call it
    return {key: value for key, value in given.items() if not key.startswith("mirostat")}


def _messages(messages: Iterable[Message]) -> Iterator[Body]:
    """OpenAI's API ties a tool's result to its call by an id, which Ollama's clients may lack."""
    unanswered: dict[str, str] = {}  # each call's id, and its tool
    new_ids = (f"call{number:05}" for number in count())  # Mistral's templates want 9 characters
    for each in messages:
        message: Body = {"role": each.role.lower(), "content": _content(each)}
        if each.thinking:
            message["reasoning_content"] = each.thinking
        if each.tool_calls:
            calls = {call.id or next(new_ids): call.function for call in each.tool_calls}
            unanswered = {id: function.name for id, function in calls.items()}
            message["tool_calls"] = [
                {"id": id, "type": "function"}
                | {"function": {"name": f.name, "arguments": encoded(f.arguments).decode()}}
                for id, f in calls.items()
            ]
        if message["role"] == "tool":
            fitting = (id for id, tool in unanswered.items() if each.tool_name in (tool, ""))
            message["tool_call_id"] = id = each.tool_call_id or next(fitting, "") or next(new_ids)
            if name := unanswered.pop(id, "") or each.tool_name:
                message["name"] = name
        yield message


def _content(message: Message) -> str | list[Body]:
    if not message.images:
        return message.content
    parts: list[Body] = []
    for image in message.images:
        data = image.replace("\r", "").replace("\n", "")  # the base64 command breaks its lines
        url = f"data:image/{_IMAGE_TYPES.get(data[:5], 'jpeg')};base64,{data}"
        parts.append({"type": "image_url", "image_url": {"url": url}})
    return [*parts, {"type": "text", "text": message.content}]
