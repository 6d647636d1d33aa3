extends: table/_data
model: {class_path: examples.own_model.FadingLastValue}
monitor: val/mse
