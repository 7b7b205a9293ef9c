"""Calls of the C library's functions from SIMD lanes, which take one number at a time."""


def in_lanes(function: str, arguments: int, lanes: int) -> tuple[str, str]:
    """Return the name and the IR of a function that applies the library's to each lane.

    It makes only one call if the lanes are equal, as they are when each holds a derivative of the
    same run.
    """
    name, vector = f"@{function}.{lanes}", f"<{lanes} x double>"
    every = range(arguments)
    lines = [f"define private {vector} {name}({', '.join(f'{vector} %x{i}' for i in every)}) {{"]

    def call(lane: int) -> None:
        lines.extend(f"%x{i}.{lane} = extractelement {vector} %x{i}, i32 {lane}" for i in every)
        numbers = ", ".join(f"double %x{i}.{lane}" for i in every)
        lines.append(f"%y{lane} = call double @{function}({numbers})")
        earlier = f"%joined{lane - 1}" if lane else "poison"
        lines.append(
            f"%joined{lane} = insertelement {vector} {earlier}, double %y{lane}, i32 {lane}"
        )

    def repeated(value: str) -> str:
        return f"shufflevector {vector} {value}, {vector} poison, <{lanes} x i32> zeroinitializer"

    call(0)
    # The bits are compared, which tells 0 from -0 and finds NaN equal to itself.
    whole, all_equal = f"i{64 * lanes}", "true"
    for i in every:
        lines += [
            f"%first{i} = {repeated(f'%x{i}')}",
            f"%first{i}.bits = bitcast {vector} %first{i} to {whole}",
            f"%x{i}.bits = bitcast {vector} %x{i} to {whole}",
            f"%equal{i} = icmp eq {whole} %x{i}.bits, %first{i}.bits",
            f"%all{i} = and i1 {all_equal}, %equal{i}",
        ]
        all_equal = f"%all{i}"
    lines += [f"br i1 {all_equal}, label %once, label %each", "once:"]
    lines += [f"%same = {repeated('%joined0')}", f"ret {vector} %same", "each:"]
    for lane in range(1, lanes):
        call(lane)
    return name, "\n".join([*lines, f"ret {vector} %joined{lanes - 1}", "}"])
