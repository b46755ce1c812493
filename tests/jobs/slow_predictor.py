import time


class SlowPredictor:
    def observe(self, demand):
        self.last = demand
        time.sleep(0.3)

    def forecast(self):
        return self.last
