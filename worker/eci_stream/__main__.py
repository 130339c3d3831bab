from eci_stream.cli import main

main(prog_name="eci")
