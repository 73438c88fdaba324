"""For tests of services that save as they stop."""


def shorten_default_stop_timeout(edge):
    """Makes each service's `stop_timeout` count as the default, which would take ten seconds."""
    for service in edge.agent.runtime.config.services.values():
        service.model_fields_set.discard("stop_timeout")
