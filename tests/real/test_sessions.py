"""Scripts with the openai SDK, which waits for each answer, times out and tries again."""

import threading
from concurrent.futures import ThreadPoolExecutor

import openai

from tests.harness.programs import wait_until
from tests.real.servers import slow_llama


def ask(client, model):
    messages = [{"role": "user", "content": "x" * 400}]
    answer = client.chat.completions.create(model=model, messages=messages, max_tokens=24)
    assert answer.choices[0].finish_reason


def sdk(agent, **options):
    return openai.OpenAI(base_url=f"{agent.url}/v1", api_key="-", **options)


def test_two_scripts_of_25_requests_cause_few_starts_from_a_cold_controller(programs, models):
    agent = programs.agent({name: slow_llama(models, name, 2) for name in ("chat", "coder")})

    def script(model):
        with sdk(agent) as client:
            for _ in range(25):
                ask(client, model)

    with ThreadPoolExecutor() as pool:
        list(pool.map(script, ("chat", "coder")))
    print("starts:", starts := agent.metric("slotwise_starts_total"))
    assert starts <= 6


def test_a_client_whose_timeout_is_shorter_than_a_start_is_served_beside_a_script(programs, models):
    services = {name: slow_llama(models, name, 3) for name in ("chat", "coder")}
    agent, done = programs.agent(services), threading.Event()

    def script():
        with sdk(agent) as client:
            while not done.is_set():
                ask(client, "coder")

    with ThreadPoolExecutor() as pool, sdk(agent, timeout=2, max_retries=7) as impatient:
        busy = pool.submit(script)
        try:
            wait_until(lambda: agent.events("start"))
            ask(impatient, "chat")
        finally:
            done.set()
        busy.result()
    print("tries:", 1 + agent.metric("slotwise_requests_total", outcome="cancelled"))
    assert agent.metric("slotwise_starts_total", service="chat") <= 2
