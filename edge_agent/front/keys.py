"""The API keys, which guard HTTP and gRPC alike."""

from edge_agent.http.replies import HttpError
from slotwise.daemon.credentials import Secrets, presented_secret


def key_headers(api_keys: Secrets, authorization: str, api_key: str) -> list[str]:
    """Which of these two headers hold one, and so must not reach a service. Raises HttpError."""
    offered = {"authorization": presented_secret(authorization), "x-api-key": api_key.strip()}
    if not (accepted := [name for name, key in offered.items() if api_keys.accept(key)]):
        raise HttpError(401, "invalid_api_key", "the API key is missing or wrong")
    return accepted
