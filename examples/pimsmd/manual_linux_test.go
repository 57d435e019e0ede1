package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/bsr"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/capture"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/config"
	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/fsm"
	"github.com/pimsm/pimsm/internal/testenv"
	"github.com/pimsm/pimsm/pim"
	"github.com/pimsm/pimsm/wire"
)

func readManual(t testing.TB) string {
	text, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "pimsmd.md"))
	require.NoError(t, err)
	return string(text)
}

var (
	codeBlock = regexp.MustCompile("(?ms)^```(\\w+)\n(.*?)^```$")
	fileName  = regexp.MustCompile(`^# (?:/etc/)?(\S+\.toml)\n`)
	prompt    = regexp.MustCompile(`(?m)^(?:(\w+)#|\$) pimsmd (.*)\n`)
)

// manual is the scripts' way to the manual:
//
//	manual file NAME   writes the first TOML example that starts with "# NAME"
//	manual metrics     wants each metric in standard output to be listed, and no other
//	manual examples    goes through the examples in order
//
// A command after the prompt "NODE#" asks that node's daemon.
func (l *lab) manual(args []string) {
	text := readManual(l.t)
	if args[0] == "metrics" {
		names := func(pattern, text string) (all []string) {
			for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
				all = append(all, m[1])
			}
			return all
		}
		assert.ElementsMatch(l.t, names(`(?m)^# TYPE (pimsmd_\w+)`, l.ts.ReadFile("stdout")), names("(?m)^\\| `(pimsmd_\\w+)`", text))
		return
	}
	for _, block := range codeBlock.FindAllStringSubmatch(text, -1) {
		kind, body := block[1], block[2]
		name := fileName.FindStringSubmatch(body)
		switch {
		case name != nil && (args[0] == "examples" || name[1] == args[1]):
			l.ts.Check(os.WriteFile(l.ts.MkAbs(name[1]), []byte(body), 0o600))
			if args[0] == "file" {
				return
			}
		case args[0] == "file":
		case kind == "toml":
			l.ts.Check(os.WriteFile(l.ts.MkAbs("example.toml"), []byte(body), 0o600))
			l.ts.Check(l.ts.Exec("pimsmd", "check", "example.toml"))
		case kind == "console":
			outputs := prompt.Split(body, -1)[1:]
			for i, m := range prompt.FindAllStringSubmatch(body, -1) {
				l.example(m[1], strings.Fields(m[2]), outputs[i])
			}
		}
	}
}

func (l *lab) example(node string, args []string, output string) {
	l.ts.Setenv("PIMSMD_SOCKET", filepath.Join(l.sockets, node))
	switch pattern := outputPattern(output); args[0] {
	case "watch": // the script began it before anything happened
		l.poll(pattern, func() string {
			_, events, _ := strings.Cut(l.processes["watch"].Output(), "\n")
			return events
		})
	case "show", "explain":
		l.await(append([]string{pattern}, args...))
	default:
		_ = l.ts.Exec("pimsmd", args...) // an error shows in the output
		if got := l.ts.ReadFile("stdout") + l.ts.ReadFile("stderr"); !regexp.MustCompile(pattern).MatchString(got) {
			l.ts.Fatalf("the manual has:\n%s", output)
		}
	}
}

// outputPattern matches an example's output, but for what differs between runs:
// times, numbers of four digits or more, the width of columns, and any lines in
// place of "...".
func outputPattern(output string) string {
	pattern := regexp.QuoteMeta(output)
	for _, r := range [][2]string{
		{`(?m)^\\\.\\\.\\\.\n`, `(?:.*\n)*`},
		{`\d\d:\d\d:\d\d(\\\.\d+)?`, `[\d:.]+`},
		{`(_seconds":)\d+`, `$1\d+`},
		{`\b\d{4,}\b`, `\d+`},
		{` +`, ` +`},
	} {
		pattern = regexp.MustCompile(r[0]).ReplaceAllString(pattern, r[1])
	}
	return `\A` + pattern + `\z`
}

func TestManualAndExampleHaveEveryKey(t *testing.T) {
	manual := readManual(t)
	example, err := os.ReadFile("pimsmd.toml")
	require.NoError(t, err)
	for _, name := range config.Keys() {
		key := name[strings.LastIndex(name, ".")+1:]
		assert.Regexp(t, "`"+key+"`|[[.]"+key+`\]`, manual, name)
		if !strings.HasPrefix(name, "routing.assert_preference.") {
			assert.Regexp(t, `(?m)^#?(`+key+` =|\[.*\b`+key+`\])`, string(example), name)
		}
	}
}

// jsonFields returns the names in a struct's JSON, in order.
func jsonFields(row reflect.Type) (names []string) {
	for _, f := range reflect.VisibleFields(row) {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); !f.Anonymous {
			names = append(names, name)
		}
	}
	return names
}

// TestManualHasEveryJSONField also keeps a field from being renamed unnoticed.
func TestManualHasEveryJSONField(t *testing.T) {
	manual := readManual(t)
	for command, row := range map[string]any{
		"show interfaces": control.Interface{}, "show neighbors": control.Neighbor{}, "show routes": control.Route{},
		"show joins": control.Join{}, "show asserts": control.Assert{}, "show members": control.Member{},
		"show rp": control.Mapping{}, "show bsr": control.Zone{}, "show rpf": control.RPF{}, "show counters": control.Counter{},
		"explain": control.Explanation{}, "watch": control.Event{}, "reload": control.Reload{}, "decode": capture.Message{},
	} {
		line := "\n| `" + command + "` | `" + strings.Join(jsonFields(reflect.TypeOf(row)), "`, `") + "` |"
		assert.True(t, strings.Contains(manual, line), "the manual lacks the row:%s", line)
	}
}

// TestWordsAreFrozen has the values in JSON and metrics that are made of names which
// the library means for people, and so may change.
func TestWordsAreFrozen(t *testing.T) {
	for name, want := range map[fmt.Stringer]string{
		pim.IPv4: "ipv4", pim.IPv6: "ipv6",
		wire.TypeHello: "hello", wire.TypeRegister: "register", wire.TypeRegisterStop: "register_stop", wire.TypeJoinPrune: "join_prune",
		wire.TypeBootstrap: "bootstrap", wire.TypeAssert: "assert", wire.TypeCandidateRPAdv: "c_rp_adv",
		fsm.RegisterJoin: "join", fsm.RegisterJoinPending: "join_pending", fsm.RegisterPrune: "prune",
		fsm.DownstreamJoin: "join", fsm.DownstreamPrunePending: "prune_pending", fsm.RPTPrune: "prune", fsm.RPTPrunePending: "prune_pending",
		fsm.AssertWinner: "winner", fsm.AssertLoser: "loser",
		bsr.OriginStatic: "static", bsr.OriginBSR: "bsr", bsr.OriginEmbedded: "embedded",
	} {
		assert.Equal(t, want, control.Word(name.String()))
	}
}

// TestCommandLinesParse takes those in the manual's text, in the help and in the unit.
func TestCommandLinesParse(t *testing.T) {
	unit, err := os.ReadFile("pimsmd.service")
	require.NoError(t, err)
	var help strings.Builder
	for _, command := range []string{"", "run", "check", "reload", "show", "explain", "watch", "decode", "demo"} {
		before := help.Len()
		require.Zero(t, execute(env{stdout: &help}, strings.Fields(command+" --help")))
		assert.Contains(t, help.String()[before:], "Example", command)
	}
	for pattern, text := range map[string]string{
		"(?m)(?:`|^sudo |^)pimsmd ((?:run|check|reload|show|explain|watch|decode|demo|--)[^`\n[]*)(?:`|$)": readManual(t),
		`(?m)^    .*pimsmd (.*)`:     help.String(),
		`(?m)^Exec\w+=.*pimsmd (.*)`: string(unit),
	} {
		lines := regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
		assert.NotEmpty(t, lines)
		for _, m := range lines {
			_, err := parse(&env{stdout: io.Discard}, strings.Fields(m[1]))
			assert.NoError(t, err, m[0])
		}
	}
}
