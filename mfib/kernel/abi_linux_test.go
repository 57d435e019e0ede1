//go:build !guest

package kernel

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/pimsm/pimsm/internal/testenv"
)

// The C compiler compares our numbers with the system's headers.
func TestLayoutsMatchTheHeaders(t *testing.T) {
	cc := testenv.Command(t, "cc")
	if _, err := os.Stat("/usr/include/linux/mroute6.h"); err != nil {
		testenv.Skip(t, "the kernel's headers (linux-libc-dev) are not installed")
	}
	var (
		v  vifctl
		v6 mif6ctl
		m  mfcctl
		m6 mf6cctl
		c  siocSGReq
		c6 siocSGReq6
		u  igmpmsg
		u6 mrt6msg
	)
	var program strings.Builder
	program.WriteString("#include <stddef.h>\n#include <linux/mroute.h>\n#include <linux/mroute6.h>\n")
	equal := func(expression string, value uintptr) {
		fmt.Fprintf(&program, "_Static_assert(%s == %d, %q);\n", expression, value, expression)
	}
	for names, value := range map[string]uintptr{
		"MRT_INIT MRT6_INIT": mrtInit, "MRT_TABLE MRT6_TABLE": mrtTable, "MRT_ASSERT MRT6_ASSERT": mrtAssert, "MRT_PIM MRT6_PIM": mrtPIM,
		"MRT_ADD_VIF MRT6_ADD_MIF": mrtAddVIF, "MRT_DEL_VIF MRT6_DEL_MIF": mrtDelVIF,
		"MRT_ADD_MFC MRT6_ADD_MFC": mrtAddMFC, "MRT_DEL_MFC MRT6_DEL_MFC": mrtDelMFC,
		"SIOCGETSGCNT SIOCGETSGCNT_IN6": siocGetSGCount, "MAXVIFS MAXMIFS": maxVIFs, "VIFF_USE_IFINDEX": viffUseIfindex,
		"IGMPMSG_NOCACHE MRT6MSG_NOCACHE": msgNoCache, "IGMPMSG_WRONGVIF MRT6MSG_WRONGMIF": msgWrongVIF,
	} {
		for name := range strings.FieldsSeq(names) {
			equal(name, value)
		}
	}
	type fields map[string][]byte
	layout := func(name string, whole []byte, fs fields) {
		equal("sizeof(struct "+name+")", uintptr(len(whole)))
		for field, b := range fs {
			equal("offsetof(struct "+name+", "+field+")", uintptr(unsafe.Pointer(&b[0]))-uintptr(unsafe.Pointer(&whole[0])))
			equal("sizeof(((struct "+name+" *)0)->"+field+")", uintptr(len(b)))
		}
	}
	layout("vifctl", bytesOf(&v), fields{
		"vifc_vifi": bytesOf(&v.vifi), "vifc_flags": bytesOf(&v.flags),
		"vifc_threshold": bytesOf(&v.threshold), "vifc_lcl_ifindex": bytesOf(&v.ifindex),
	})
	layout("mif6ctl", bytesOf(&v6), fields{
		"mif6c_mifi": bytesOf(&v6.mifi), "vifc_threshold": bytesOf(&v6.threshold), "mif6c_pifi": bytesOf(&v6.pifi),
	})
	layout("mfcctl", bytesOf(&m), fields{
		"mfcc_origin": m.origin[:], "mfcc_mcastgrp": m.group[:], "mfcc_parent": bytesOf(&m.parent), "mfcc_ttls": m.ttls[:],
	})
	layout("mf6cctl", bytesOf(&m6), fields{
		"mf6cc_origin": bytesOf(&m6.origin), "mf6cc_mcastgrp": bytesOf(&m6.group),
		"mf6cc_parent": bytesOf(&m6.parent), "mf6cc_ifset": bytesOf(&m6.ifset),
	})
	layout("sioc_sg_req", bytesOf(&c), fields{
		"src": c.source[:], "grp": c.group[:], "pktcnt": bytesOf(&c.packets), "bytecnt": bytesOf(&c.bytes), "wrong_if": bytesOf(&c.wrongIf),
	})
	layout("sioc_sg_req6", bytesOf(&c6), fields{
		"src": bytesOf(&c6.source), "grp": bytesOf(&c6.group),
		"pktcnt": bytesOf(&c6.packets), "bytecnt": bytesOf(&c6.bytes), "wrong_if": bytesOf(&c6.wrongIf),
	})
	layout("igmpmsg", bytesOf(&u), fields{
		"im_msgtype": bytesOf(&u.msgtype), "im_mbz": bytesOf(&u.mbz), "im_vif": bytesOf(&u.vif), "im_src": u.source[:], "im_dst": u.group[:],
	})
	layout("mrt6msg", bytesOf(&u6), fields{
		"im6_mbz": bytesOf(&u6.mbz), "im6_msgtype": bytesOf(&u6.msgtype), "im6_mif": bytesOf(&u6.mif), "im6_src": u6.source[:], "im6_dst": u6.group[:],
	})

	path := filepath.Join(t.TempDir(), "layouts.c")
	require.NoError(t, os.WriteFile(path, []byte(program.String()), 0o600))
	args := []string{"-fsyntax-only", path}
	if runtime.GOARCH == "386" {
		args = append(args, "-m32", "-I/usr/include/x86_64-linux-gnu")
	}
	out, err := exec.Command(cc, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}
