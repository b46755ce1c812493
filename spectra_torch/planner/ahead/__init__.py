"""Private: from past steps to a later one.

predict.py forecasts a round, forecast.py a step, and hedge.py adds headroom.
"""
