"""Make a car file from a recorded drive. docs/calibration.md describes the command.

`logs` reads files into a `recording.Recording`, and `windows` cuts that into half-second pieces.
`fitting` adjusts the car's values until the predictions of `open_loop` match those pieces.
`calibration` runs these steps and judges the result, and `car_file_writer` writes it.
"""
