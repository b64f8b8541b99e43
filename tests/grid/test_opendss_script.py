"""A `.dss` file is data: how its commands are followed, what is never run, and its errors."""

import os
import subprocess
import sys

import pytest

from selfheal import InputError, load_case
from selfheal.grid.readers import opendss
from selfheal.grid.readers.opendss import script
from tests.opendss import SMALL, Judge, read
from tests.support import cli

slow = pytest.mark.slow


def loads_kw(case):
    return {load.name: round(load.p_kw, 6) for load in case.phase_loads}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode("cp1252") if type(content) is str else content)


def test_files_from_windows(tmp_path):
    load = "New Load.{} bus1=b kv=12.47 kw={}\r\n".format
    master = [
        "! Départ n° 2",
        r"Redirect ..\COMMON\circuit.dss",
        r'Redirect "Sub Folder\LOADS"  !!! no suffix',
        "Redirect beside.dss",
        r"Compile (sub folder\compiled.txt)",
        "Redirect beside.dss ! now from the folder of the compiled file",
        r"Set DataPath=C:\Users\nobody\results",
        r"BusCoords ..\XY.csv",
        "SetBusXY bus=s x=7 y=8",
    ]
    files = {
        "feeder/master.dss": "\r\n".join(master) + "\x1a",
        "Common/Circuit.DSS": SMALL.encode("utf-16"),
        "feeder/sub folder/Loads.dss": load("Café", 1) + "Redirect deeper.dss",
        "feeder/sub folder/deeper.dss": load("deeper", 2),
        "feeder/beside.dss": load("beside", 3),
        "feeder/sub folder/compiled.txt": "New LoadShape.s npts=2 mult=(file=SHAPE.csv, column=2)"
        " useactual=yes\r\nNew Load.shaped bus1=b kv=12.47 yearly=s",
        "feeder/sub folder/shape.csv": "1,5\r\n2,6\r\n",
        "feeder/sub folder/beside.dss": load("compiled", 4),
        "feeder/xy.csv": "Bus, X, Y\r\nA, 1.5, -2\r\n// none\r\nb\t3 4\r\nnowhere, 0, 0\r\n",
    }
    write(tmp_path, files)
    case = load_case(tmp_path / "feeder/master.dss")
    expected = {"b": 500, "café": 1, "deeper": 2, "beside": 3, "compiled": 4, "shaped": 6}
    assert loads_kw(case) == expected
    assert {b.name: (b.x, b.y) for b in case.buses} == {"s": (7, 8), "a": (1.5, -2), "b": (3, 4)}


SYNTAX = """
/* New Load.commented bus1=b kv=12.47
   still a comment */
New object=Load.object Bus1=b kV = 12.47, kW=1  // a comment
NEW "Load.quoted name" bus1='b' kv=[12.47] kw={2} ! kw=9
New Load.positional 3 b 12.47 3
New Load.short bus=b kv=12.47 kw=4 Mode=2
New Load.continued bus1=b
~ kv=12.47
more kw=1
m kw=5
New Load.rpn bus1=b kv=12.47 kw=(2 3 *)
New Load.like like=rpn bus1=b
Load.like.kw=7 pf=1
var @power=8 @where=b
New Load.variable bus1=@where.1.2.3 kv=12.47 kw=@power
New Load.batch_1 bus1=b kv=12.47
New Load.batch_2 bus1=b kv=12.47
BatchEdit Load.batch_.* kw=9
New Load.selected bus1=b kv=12.47
Select Load.selected
kw=11
New Load.allocated bus1=b kv=12.47 xfkva=100 pf=1
Load.allocated.AllocationFactor=0.12
New Load.stopped bus1=b kv=12.47 kw=13 yearly="" kw=99
Edit Load.nowhere kw=99
Set maxiter=30 markswitches=yes
Calcv
Solve mode=snap
"""


def test_the_language_is_read_as_the_engine_reads_it(tmp_path):
    case, opendss = read(tmp_path, SMALL + SYNTAX), Judge(tmp_path / "master.dss")
    opendss.solve()
    assert loads_kw(case) == {load.Name(): round(load.kW(), 6) for load in opendss.dss.Loads}
    assert len(case.phase_loads) == 14
    assert {load.name for load in case.phase_loads if load.model_number == 2} == {"short"}
    said = "\n".join(case.warnings)
    assert "load.nowhere: it is edited, but was never defined" in said
    assert "load.stopped: OpenDSS reads no further than an empty value" in said


def test_what_opendss_only_warns_of_is_read(tmp_path):
    text = f"new circuit.old\nnew load.old kw=1\nclear\n{SMALL}New Load.b kw=20\n~ kvar=3"
    case = read(tmp_path, text)
    assert [(load.name, load.p_kw, load.q_kvar) for load in case.phase_loads] == [("b", 20, 3)]
    assert any("load.b: it is defined twice" in each for each in case.warnings)


def test_taps_stay_where_a_file_holds_them(tmp_path):
    regulator = """
    new transformer.{0} buses=[b {0}] kvs=[12.47 12.47]
    new regcontrol.{0} transformer={0} winding=2 vreg=126 band=1"""
    text = SMALL + "".join(map(regulator.format, ("solved", "given")))
    case = read(tmp_path, f"{text}\nsolve\ntransformer.given.taps=[1 0.95]\nset controlmode=off")
    taps = {row.transformer: row.tap for row in case.phase_windings if row.bus != "b"}
    assert taps == pytest.approx({"solved": 1.05, "given": 0.95})  # 126 V is 1.05 pu
    assert not case.regulator_controls


# Each line would run, load or write something, were the engine given it.
COMMANDS = """
new loadshape.s npts=2 mult=[1 2] action=dblsave
~ action=sngsave
loadshape.s.act=d
new tshape.t npts=2 temp=[1 2] action=dblsave
new priceshape.p npts=2 price=[1 2] action=sngsave
new monitor.m line.l1 1 0 save
new energymeter.e line.l1 1 action=zonedump
~ action=save
new transformer.t buses=[b c] kvs=[12.47 12.47]
new regcontrol.r transformer=t winding=2 debugtrace=yes
new generator.traced bus1=b kv=12.47 kw=1 debug=yes
new storage.traced bus1=b kv=12.47 debugtrace=yes
set datapath="{folder}/made"
set datapath="{folder}"
set recorder=yes log=yes tracecontrol=yes demandinterval=yes diverbose=yes querylog=yes
set overloadreport=yes voltexceptionreport=yes editor="{folder}/program" showexport=yes
solve rec=yes demand=yes mode=daily
? line.l1.length
DOScmd touch "{folder}/touched"
dos touch "{folder}/touched"
command=doscmd touch "{folder}/touched"
save circuit dir="{folder}/saved"
export voltages "{folder}/voltages.csv"
show voltages
dump line.l1
fileedit master.dss
alignfile master.dss
distribute kw=10 file="{folder}/distributed.dss"
cvrtloadshapes type=dbl
closedi
plot profile
set controlmode=off
"""
LIBRARIES = """
new generator.a bus1=b kv=12.47 kw=1 UserModel={library}
new generator.b bus1=b kv=12.47 kw=1 userm={library} shaft="{library}"
new generator.c bus1=b kv=12.47 kw=1 D=1 {library}
new generator.d bus1=b kv=12.47 kw=1
~ usermodel={library}
generator.d.shaftmodel={library}
new generator.e bus1=b kv=12.47 kw=1
usermodel={library}
batchedit generator..* usermodel={library}
var @library={library}
new storage.f bus1=b kv=12.47 dynadll=@library
new pvsystem.g bus1=b kv=12.47 "usermodel"={library}
new capacitor.c bus1=b kv=12.47
new capcontrol.h element=line.l1 capacitor=c usermodel={library}
"""


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_no_command_runs_or_writes_anything(tmp_path, monkeypatch):
    """The engine works in this folder, and without the system's limit that would stop it too."""
    unlimited = (
        "import resource, runpy; resource.setrlimit = lambda *_: None;"
        f"runpy.run_module('{opendss.__name__}.engine', run_name='__main__')"
    )
    real_run = subprocess.run

    def run(_, **options):
        return real_run([sys.executable, "-c", unlimited], **options | {"cwd": tmp_path})

    pytest.importorskip("resource")
    monkeypatch.setattr(subprocess, "run", run)
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    write(tmp_path, {"master.dss": SMALL + COMMANDS.format(folder=tmp_path)})
    before = snapshot(tmp_path)
    case = load_case(tmp_path / "master.dss")
    assert snapshot(tmp_path) == before
    assert all(any(verb in each for each in case.warnings) for verb in ("doscmd", "distribute"))


def test_no_library_is_loaded(tmp_path):
    """The engine fails on each attempt, as this one does not exist."""
    library = tmp_path / "absent.so"
    case = read(tmp_path, SMALL + LIBRARIES.format(library=library))
    assert len(case.generators) == 7
    for name in ("usermodel", "shaftmodel", "dynadll"):
        assert any(f"its {name} is a library" in each for each in case.warnings)
    (tmp_path / "direct.dss").write_text(SMALL + LIBRARIES.format(library=library))
    with pytest.raises(Exception, match="Not Loaded"):
        Judge(tmp_path / "direct.dss").solve()


@pytest.mark.parametrize(
    "text",
    [
        'var @d="1 absent"\nnew generator.g bus1=b D=@d.so',
        pytest.param('var @d="1 usermodel=absent"\nnew generator.g bus1=b D=@d.so', marks=slow),
        pytest.param("new generator.g bus1=b D=(1 usermodel=absent.so)", marks=slow),
        pytest.param("reconductor line.l1 line.l2 editstring='rmatrix=(file=a)'", marks=slow),
    ],
)
def test_a_value_cannot_carry_another_property(tmp_path, text):
    with pytest.raises(InputError, match=r"master\.dss, line \d") as error:
        read(tmp_path, SMALL + text)
    assert "Not Loaded" not in str(error.value)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"m.dss": "\nredirect M.DSS"}, "m.dss, line 2: the redirect to m.dss loops"),
        (
            {"m.dss": "redirect a/b.dss", "a/b.dss": "\n\ncompile ../m.dss"},
            "b.dss, line 3: the redirect to m.dss loops",
        ),
        ({"m.dss": "clear\nredirect gone.dss"}, "m.dss, line 2: there is no file 'gone.dss'"),
        ({"m.dss": "buscoords gone.csv"}, "m.dss, line 1: there is no file 'gone.csv'"),
        ({"m.dss": "redirect"}, "m.dss, line 1: the name of a file is missing"),
        ({"m.dss": "redirect a", "a/b": ""}, "line 1: .* not an ordinary file"),
        ({"m.dss": "clear\nNwe Line.a"}, "m.dss, line 2: 'Nwe' is not an OpenDSS command"),
        ({"m.dss": bytes(range(256))}, "m.dss: this is not a text file"),
        ({"m.dss": "redirect b.dss", "b.dss": bytes(range(256))}, "line 1: .*not a text file"),
        (
            {"m.dss": "redirect 0"} | {f"{i}.dss": f"redirect {i + 1}" for i in range(40)},
            "31.dss, line 1: redirects are nested more than 32 deep",
        ),
        ({"m.dss": ""}, "m.dss: it defines no circuit"),
        (
            {"m.dss": f"{SMALL}redirect b.dss", "b.dss": "\nnew line.x linecode=gone"},
            'b.dss, line 2: OpenDSS says: .*"gone" not found',
        ),
        *(
            pytest.param({"m.dss": SMALL + text}, message, marks=slow)
            for text, message in {
                "new lyne.x": r"line 7: 'lyne' is not a class .* \(did you mean 'line'",
                "new line.x lenght=1": "line 7: line.x has no property 'lenght'",
                "new load.x kw=much": "line 7: OpenDSS says",
                "new loadshape.s npts=1 mult=(file=gone)": "line 7: there is no file 'gone'",
                "new line.x bus1=b bus2=c length=0": 'OpenDSS says: .*Line "x"',
            }.items()
        ),
    ],
)
def test_an_error_names_its_file_and_line(tmp_path, files, message):
    write(tmp_path, files)
    with pytest.raises(InputError, match=message):
        load_case(tmp_path / "m.dss")


def test_redirects_that_multiply_meet_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "MAX_FILES", 100)
    write(tmp_path, {f"{i}.dss": f"redirect {i + 1}\n" * 2 * (i < 20) for i in range(21)})
    with pytest.raises(
        InputError, match=r"line \d: the model is too large: the limit is 100 files"
    ):
        load_case(tmp_path / "0.dss")


def test_an_engine_error_gives_exit_2(tmp_path):
    write(tmp_path, {"m.dss": f"{SMALL}new generator.g bus1=b model=9"})
    done = cli("check", tmp_path / "m.dss")
    assert (done.returncode, done.stdout) == (2, "")
    assert "m.dss, line 7" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("ending", "message"), [("os._exit(3)", "has crashed"), ("time.sleep(60)", "has not finished")]
)
def test_an_engine_that_crashes_or_hangs(tmp_path, monkeypatch, ending, message):
    """A stand-in for the child process fails at its second command."""
    stand_in = f"import os, time\nprint('at 0\\nat 1', flush=True)\n{ending}"
    real_run = subprocess.run
    monkeypatch.setattr(
        subprocess, "run", lambda _, **more: real_run([sys.executable, "-c", stand_in], **more)
    )
    monkeypatch.setattr(opendss, "TIME_LIMIT_S", 1 if "sleep" in ending else 60)
    with pytest.raises(InputError, match=rf"master\.dss, line 3: OpenDSS {message}"):
        read(tmp_path, "clear\n\nnew circuit.a\nnew line.b")


@slow
def test_the_engine_is_imported_for_no_other_case(tmp_path):
    """Nor, in the caller's own process, for a `.dss` file."""
    write(tmp_path, {"m.dss": SMALL})
    program = (
        "import sys, selfheal; selfheal.check('ieee33'); selfheal.check(sys.argv[1]);"
        "sys.exit(bool({'opendssdirect', 'dss'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", program, os.fspath(tmp_path / "m.dss")], check=True)
