"""Two days of invented hourly weather, and the forms in which services and loggers write such data."""

import numpy as np
import pandas as pd


def weather(count=48, step="h", start="2021-03-13"):
    rng = np.random.default_rng(0)
    t = pd.Series(pd.date_range(start, periods=count, freq=step))
    tenths, direction = (rng.weibull(2, count) * 60).round().astype(int), 10 * rng.integers(1, 37, count)
    return pd.DataFrame(
        {
            "n": range(count),
            "t": t,
            "ahead": t + pd.Timedelta("1h"),
            "behind": t - pd.Timedelta("1h"),
            "seconds": t.astype("datetime64[s]").astype(int),
            "half": np.where(t.dt.hour < 12, "a", "p"),
            "wind": tenths / 10,
            "comma": [f"{value / 10}".replace(".", ",") for value in tenths],
            "tenths": tenths,
            "direction": direction,
            "tens": direction // 10,
            "point": np.array(["N", "NE", "E", "SE", "S", "SW", "W", "NW"])[direction // 45 % 8],
            "rain": (rng.lognormal(size=count) * (rng.random(count) < 0.3)).round(1),
            "flag": rng.choice([1, 9], count),
            "clock": 100 * rng.integers(0, 24, count) + rng.integers(0, 60, count),
        }
    )


TRUTH = weather()


def rows(form, table=TRUTH, start=0, stop=None):
    return "".join(form.format(**row) + "\n" for row in table[start:stop].to_dict("records"))


PLAIN = "time,wind\n" + rows("{t},{wind}")
# Each holds the times and the wind of TRUTH.
FORMS = {
    "month and minute by case": "#YY MM DD hh mm WIND\n#yr mo dy hr mn m/s\n" + rows("{t:%Y %m %d %H %M} {wind}"),
    "a time of any name": "valid,wind\n" + rows("{t:%Y-%m-%d %H:%M},{wind}"),
    "a clock of any name": "Datum;Klockan;Wind\n" + rows("{t:%Y-%m-%d;%H:%M:%S};{wind}"),
    "a calendar of any names": "Vuosi,Kk,Pv,Klo,wind\n" + rows("{t.year},{t.month},{t.day},{t:%H:%M},{wind}"),
    "standard beside summer time": "Year,MM,DD,HH24,MI in local time,Year,MM,DD,HH24,MI in standard time,wind\n"
    + rows("{ahead:%Y,%m,%d,%H,%M},{t:%Y,%m,%d,%H,%M},{wind}"),
    "start and end": "From;To;wind\n" + rows("{behind};{t};{wind}"),
    "a column of zones": "time,Time zone,wind\n" + rows("{ahead},CET,{wind}"),
    "a column of changing zones": "time\ttz_cd\twind\n"
    + rows("{ahead}\tCET\t{wind}", stop=20)
    + rows("{t}\tGMT\t{wind}", start=20),
    "a zone that is the station's": "time_utc,timezone,wind\n" + rows("{t},Asia/Tokyo,{wind}"),
    "a zone in a comment": "#INFO: Time Zone -> Europe/Rome\ntime,wind\n" + rows("{ahead},{wind}"),
    "a zone in the header": '"Date Time, GMT+01:00","Wind, m/s (S/N: 1)"\n' + rows("{ahead:%m/%d/%y %I:%M %p},{wind}"),
    "an offset and its name": "time,wind\n" + rows("{ahead} +0100 CET,{wind}"),
    "seconds since 1970": "time,wind\n" + rows("{seconds},{wind}"),
    "milliseconds since 1970": "time,wind\n" + rows("{seconds}000,{wind}"),
    "a month in French": "date;heure;wind\n" + rows("{t.day} mars 2021;{t.hour}h;{comma}"),
    "a month in German": "Zeit;wind\n" + rows("{t.day}. März 2021 {t:%H:%M};{comma}"),
    "half days in one letter": "Date\tTime\twind\n" + rows("{t:%d/%m/%Y\t%I:%M} {half}\t{wind}"),
    "more spaces than commas": "time,wind,REM\n" + rows("{t:%Y-%m-%dT%H:%M},{wind},report 1 A B C D E F"),
    "more commas than semicolons": "Data;Hora UTC;WIND (m/s);CHUVA, NA HORA, TOTAL (mm);\n"
    + rows("{t:%Y/%m/%d;%H%M} UTC;{comma};,2;"),
    "rows between markers": "Conventions,G,X,1\n" + "comments,wind,one, two\n" * 90 + f"data\n{PLAIN}end data\n",
    "a padded footer": "Tid;Navn;wind\n" + rows("{t:%d.%m.%Y %H:%M};Testvik;{comma}") + "Source: invented;;\n",
    "remarks beside the first rows": "time;wind;Quality;;Period:\n"
    + rows("{t};{wind};G;;checked", stop=3)
    + rows("{t};{wind};G", start=3),
    "a further table of days": PLAIN + "\ntime,rain_sum\n2021-03-13,5\n2021-03-14,6\n",
    "tables with other columns": "time;wind;rain\n"
    + rows("{t};{wind};0", stop=20)
    + "\ntime;temp;wind\n"
    + rows("{t};50;{wind}", start=20),
    "units in the cells": "time,wind,temp\n" + rows("{t},{wind} mph,{n} °F"),
    "numbers and words under one name": "time,wind,wind\n" + rows("{t},{point},{wind}"),
    "a row for each variable": "time,elementId,value\n" + rows("{t},temp,{n}\n{t},wind,{wind}"),
    "a column for each hour": "date,"
    + ",".join(f"H{hour:02}" for hour in range(24))
    + "".join(f"\n{day}," + ",".join(map(str, part["wind"])) for day, part in TRUTH.groupby(TRUTH["t"].dt.date)),
}
