"""Well-typed nonsense must get an answer or a refusal, never crash or corrupt the account."""

import json
import pickle
import random
from collections import defaultdict

import pytest

from tests.contract.account import DAY, DECLINED, iso
from tests.contract.shop import PriceSubscriber, Subscriber
from tests.emulator.direct import request
from tollbook.sandbox.stripe import OPPOSITE, Switches, routes, sdk


class Inventor:
    """Makes up parameters from the SDK's types, mostly with values that the account has seen."""

    def __init__(self, seed, clock, log):
        self.random, self.clock = random.Random(seed), clock
        self.seen = defaultdict(list)
        for entry in log:
            self.learn(entry.params)
            self.seen[routes.find(entry.method, entry.path)[0]].append(entry.params)

    def learn(self, value, name=None):
        if isinstance(value, dict):
            if "id" in value and isinstance(kind := value.get("object"), str):
                self.seen["id"].append(value["id"])
                self.seen[kind.rpartition(".")[2]].append(value["id"])
            for key, each in value.items():
                self.learn(each, key)
        elif isinstance(value, list):
            for each in value:
                self.learn(each, name)
        elif isinstance(value, str):
            self.seen[name].append(value)

    def value(self, shape, name):
        pick, moment = self.random.choice, self.clock.now() + self.random.randint(-9, 9) * DAY
        match shape.kind:
            case "record":
                chance = 1 / (len(shape.fields) + 1)
                return {
                    key: self.value(field.type, key)
                    for key, field in shape.fields.items()
                    if field.required or self.random.random() < chance
                }
            case "union":
                return self.value(pick(shape.members), name)
            case "list":
                return [self.value(shape.members[0], name) for _ in range(pick([0, 1, 1, 2]))]
            case "literal":
                return pick(shape.choices)
            case "str":
                return pick([*self.seen[name][-20:], iso(moment), "1"])
        others = {"int": [-1, 0, 1, 2, 31, moment, moment, 10**18], "bool": [True, False]}
        return pick(others.get(shape.kind, [{}, {"a": "b"}] if shape.kind == "map" else ["1.5"]))

    def call(self, route):
        params = self.value(sdk.params(route.params), None)
        if self.seen[route] and self.random.random() < 0.7:
            kept = {key: each for key, each in params.items() if self.random.random() < 0.3}
            params = self.random.choice(self.seen[route]) | kept
        steps = route.path.split("/")
        for n, step in enumerate(steps):
            if step == "{}":
                steps[n] = self.random.choice(self.seen[steps[n - 1][:-1]] or self.seen["id"])
        return f"{route.method} {'/'.join(steps)}", params


@pytest.mark.parametrize("seed", [1, 2])
def test_random_requests_never_crash_the_emulator(account, emulator, shop, seed):
    shop.rate("small", "1")
    shop.fee("100")
    subscriber = Subscriber(shop)
    subscriber.move(subscriber.version)
    subscriber.use(1, "small")
    subscriber.grant(1)
    payer = PriceSubscriber(account, "1", fee="100", default_tax_rates=[account.tax_rate(20)])
    payer.use(100)
    payer.credit(payer.close(100), 10, credit_amount=12)
    payer.update(discounts=[{"coupon": account.coupon(percent_off=50)}])
    payer.set_card(DECLINED)
    payer.bill(100)
    account.set_up_tax()
    items = [{"price": payer.metered.id}, {"price": payer.price("100").id}]
    account.v1.subscriptions.create({"customer": account.customer(), "items": items})
    emulator = pickle.loads(pickle.dumps(emulator))  # leaves the fixture its own to tidy up
    emulator.switches = OPPOSITE if seed % 2 else Switches()
    inventor, answered = Inventor(seed, emulator.clock, account.emulator.log), set()
    for route in routes.every():
        if route.method == "GET" and "{}" not in route.path:
            inventor.learn(json.loads(emulator.handle(request(f"GET {route.path}")).body))
    for _ in range(3000):
        route = inventor.random.choice(routes.every())
        response = emulator.handle(request(*inventor.call(route)))
        assert response.status in (200, 400, 402, 404)
        if response.status == 200:
            answered.add(route)
            inventor.learn(json.loads(response.body))
        emulator.clock.advance(inventor.random.choice([0, 0, 0, 3600]))
    assert len(answered) > len(routes.every()) // 2
