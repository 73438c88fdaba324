"""Translates the body of a chat or a generation into OpenAI's."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

from edge_agent.ollama import context
from edge_agent.ollama.bodies import Chat, Completion, Generate, Message
from edge_agent.ollama.plan import CHAT, Dialect, Plan, encoded
from slotwise.errors import InputError

Body = dict[str, Any]

_CHAT, _COMPLETE, _INFILL = b"/v1/chat/completions", b"/v1/completions", b"/infill"
# Options that only llama.cpp has, each with the value at which it does nothing.
_LLAMA_CPPS = {"typical_p": 1, "mirostat": 0, "repeat_last_n": 64}
_IMAGE_TYPES = {"iVBOR": "png", "R0lGO": "gif", "UklGR": "webp"}  # by how their base64 begins


def translate(path: bytes, dialect: Dialect, model: str, data: bytes) -> tuple[Plan, bytes]:
    """`model` is the word that leads to the service. Raises InputError."""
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
        plan, body = _text(asked, plan, dialect)
    else:
        plan, body = _prompt(asked, plan)
    if not (asked.messages if isinstance(asked, Chat) else asked.prompt or asked.suffix):
        return plan._replace(target=b"", needs=()), b""
    body |= _sampling(asked, dialect) | {"stream": asked.stream}
    if asked.stream:
        body["stream_options"] = {"include_usage": True}
    return plan, encoded({"model": model} | body)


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
    return plan._replace(target=_CHAT, needs=needs), body | _response_format(asked)


def _text(asked: Generate, plan: Plan, dialect: Dialect) -> tuple[Plan, Body]:
    """For a prompt that goes through no chat template."""
    is_llama_cpp, mode = dialect is Dialect.LLAMA_CPP, "a `suffix`" if asked.suffix else "`raw`"
    unfit = ["system", "context", "images", "think", *["logprobs"] * (not is_llama_cpp)]
    if given := next((key for key in unfit if getattr(asked, key)), None):
        raise InputError(f"`{given}` cannot be given with {mode}")
    plan = plan._replace(target=_COMPLETE, needs=("completion",))
    if not is_llama_cpp:
        suffix = {"suffix": asked.suffix} if asked.suffix else {}
        # Here OpenAI's API stops after 16 tokens, unless it is told null.
        return plan, {"prompt": asked.prompt, "max_tokens": None} | suffix | _response_format(asked)
    body: Body = {"n_probs": max(asked.top_logprobs, 1)} if asked.logprobs else {}
    if asked.format != "":
        body["json_schema"] = _schema(asked)
    if not asked.suffix:
        return plan, body | {"prompt": asked.prompt}
    return plan._replace(target=_INFILL), body | {
        "input_prefix": asked.prompt,
        "input_suffix": asked.suffix,
    }


def _schema(asked: Completion) -> Body:
    return asked.format if isinstance(asked.format, dict) and asked.format else {"type": "object"}


def _response_format(asked: Completion) -> Body:
    if asked.format == "":
        return {}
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
        given["repetition_penalty"] = given.pop("repeat_penalty")  # as vLLM and SGLang call it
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
