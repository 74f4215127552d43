import pandas as pd
from rich.console import Console

from exframe.verification.summary import rich_table


def test_a_narrow_terminal_breaks_no_name_and_no_number():
    row = ["tail 0.005", "120 h", "CensoredLogisticHead", "-0.0028 (-0.0064 to 0.0007)", "0.01796", "0.628", "0.030"]
    frame = pd.DataFrame([row], columns=["event", "lead", "model", "Brier skill", "Brier", "AUC", "CSI"])
    console = Console(width=80)
    with console.capture() as screen:
        console.print(rich_table(frame))
    assert set(" ".join(row).split()) <= set(screen.get().split())
