"""An exchange that stands between a client's and the relay, so as to change the answer."""

from edge_agent.http.exchange import Exchange, Handler
from edge_agent.http.messages import AnswerHead
from edge_agent.http.replies import Reply


class Interposed(Exchange):
    """It takes over the client's whole body. A subclass has `begin`, `write` and `end_body`."""

    def __init__(self, outer: Exchange) -> None:
        super().__init__(outer.client, outer.head, outer.body)
        self._outer = outer
        self.held, outer.held = outer.held, None
        self.cors, self.overrules_cors = outer.cors, outer.overrules_cors
        self.own_lines, self.id, self.key = outer.own_lines, outer.id, outer.key
        self.awaits_continue, outer.handler = outer.awaits_continue, _Onward(self)

    def inform(self, head: AnswerHead) -> None:
        if not self._outer.status:
            self._outer.inform(head)

    def flush(self) -> None:
        self._outer.flush()

    def reply(self, reply: Reply) -> None:
        self._let_go()
        self._outer.reply(reply)

    def end(self) -> None:
        if not self.over:
            self.end_body()
            self._let_go()
            self._outer.end()

    def break_off(self) -> None:
        self._let_go()
        self._outer.break_off()


class _Onward(Handler):
    def __init__(self, inner: Exchange) -> None:
        self._inner = inner

    def on_flow(self) -> None:
        self._inner.handler.on_flow()

    def on_gone(self) -> None:
        self._inner.lose()

    def is_work(self) -> bool:
        return self._inner.handler.is_work()
