package daemon

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pimsm/pimsm/examples/pimsmd/internal/control"
	"github.com/pimsm/pimsm/mfib/kernel"
	"github.com/pimsm/pimsm/mfib/software/afpacket"
	"github.com/pimsm/pimsm/wire"
)

// metric is what both Prometheus and "show counters" get. It is a counter if its
// name ends in _total. A name that has been released keeps its meaning for good.
type metric struct {
	name, help string
	label      string // beside family, if any
	values     samples
}

// samples are by the label's value.
type samples map[string]uint64

func one[N int | uint64](n N) samples { return samples{"": uint64(n)} }

func byReason[Reason comparable](counts map[Reason]uint64) samples {
	s := samples{}
	for reason, n := range counts {
		s[control.Word(fmt.Sprint(reason))] += n
	}
	return s
}

// byType has every type from the start, so that a rate shows the first message too.
func byType(counts map[wire.Type]uint64) samples {
	s := samples{}
	for _, t := range []wire.Type{
		wire.TypeHello, wire.TypeRegister, wire.TypeRegisterStop, wire.TypeJoinPrune, wire.TypeBootstrap, wire.TypeAssert, wire.TypeCandidateRPAdv,
	} {
		s[control.Word(t.String())] = counts[t]
	}
	return s
}

func (v view) metrics() []metric {
	p, q := v.router.Counters(), v.querier.Counters()
	neighbors, groups := samples{}, samples{}
	for _, i := range v.router.Interfaces() {
		neighbors[i.Name] = uint64(i.Neighbors)
	}
	for _, i := range v.querier.Interfaces() {
		groups[i.Name] = uint64(i.Groups)
	}
	t := p.Tables
	all := []metric{
		{"neighbors", "PIM neighbors on each interface in use.", "interface", neighbors},
		{"member_groups", "Groups that hosts have reported, link-local ones included.", "interface", groups},
		{"routes", "Multicast routes.", "type", samples{"s_g": uint64(t.SG), "star_g": uint64(t.StarG), "star_star_rp": uint64(t.StarStarRP)}},
		{"flows", "Routes that data or a Register has made, which limits.flows bounds.", "", one(t.Flows)},
		{"rp_mappings", "Static and learned group-to-RP mappings.", "", one(len(v.router.Mappings()))},
		{"queued_join_prunes", "Joins and Prunes that wait to be sent.", "", one(p.QueuedJoinPrunes)},

		{"pim_received_total", "PIM messages received and decoded.", "type", byType(p.Received)},
		{"pim_sent_total", "PIM messages sent.", "type", byType(p.Sent)},
		{"pim_drops_total", "PIM messages, or parts of them, that were not acted on or not sent.", "reason", byReason(p.Drops)},
		{"pim_send_errors_total", "PIM messages that the socket refused.", "", one(p.SendErrors)},
		{"pim_socket_drops_total", "PIM packets lost in the socket.", "", one(v.transport.Dropped())},

		{"membership_received_total", "IGMP or MLD messages received and accepted.", "type",
			samples{"query": q.QueriesReceived, "report": q.ReportsReceived, "leave": q.LeavesReceived}},
		{"membership_sent_total", "IGMP or MLD messages sent.", "type", samples{"query": q.QueriesSent}},
		{"membership_drops_total", "IGMP or MLD messages, or records of them, that were ignored.", "reason", byReason(q.Drops)},
		{"membership_refused_total", "Memberships that the router had no room for.", "", one(q.SinkErrors)},
		{"membership_send_errors_total", "Queries that the socket refused.", "", one(q.SendErrors)},
		{"membership_socket_drops_total", "IGMP or MLD packets lost in the socket.", "", one(v.membership.Dropped())},

		{"forwarding_info", "The forwarding plane in use.", "plane", samples{v.plane.kind: 1}},
		{"forwarding_entries", "Entries for the forwarding plane.", "", one(t.Installed)},
		{"forwarding_entries_failing", "Entries whose last write failed.", "", one(t.Failing)},
		{"forwarding_reports_total", "Packets that the plane has reported to the router.", "", one(p.Reports)},
		{"forwarding_errors_total", "Failed calls to the plane.", "", one(p.PlaneErrors)},
	}
	var drops samples
	var reportsLost uint64
	switch p := v.plane.ForwardingPlane.(type) {
	case *kernel.Plane:
		c := p.Counters()
		drops, reportsLost = byReason(c.Detour.Drops), c.ReportsLost
	case *afpacket.Plane:
		c := p.Counters()
		drops, reportsLost = byReason(c.Drops), c.ReportsLost
		drops["overflow"], drops["unreadable"] = c.Overflows, c.Unreadable
		all = append(all,
			metric{"forwarding_received_total", "Data packets that the plane has taken in.", "", one(c.Received)},
			metric{"forwarding_sent_total", "Data packets that the plane has sent.", "", one(c.Sent)})
	}
	return append(all,
		metric{"forwarding_drops_total", "Data packets that the plane has dropped outside the kernel.", "reason", drops},
		metric{"forwarding_reports_lost_total", "Reports that found their queue full.", "", one(reportsLost)})
}

func (v view) counters(yield func(control.Counter) bool) bool {
	for _, m := range v.metrics() {
		for _, value := range slices.Sorted(maps.Keys(m.values)) {
			row := control.Counter{Family: v.familyName(), Name: m.name, Value: m.values[value]}
			if m.label != "" {
				row.Labels = map[string]string{m.label: value}
			}
			if !yield(row) {
				return false
			}
		}
	}
	return true
}

// collector describes nothing in advance, as the plane decides what there is.
type collector struct{ *daemon }

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	emit := func(name, help string, labels prometheus.Labels, value uint64) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("pimsmd_"+name, help, nil, labels), kind, float64(value))
	}
	emit("build_info", "The daemon's version.", prometheus.Labels{"version": c.Version}, 1)
	var good uint64
	if !c.reloadRefused.Load() {
		good = 1
	}
	emit("config_last_reload_successful", "0 if the config file was refused when last read.", nil, good)
	for _, v := range c.views(control.Query{}) {
		for _, m := range v.metrics() {
			for value, n := range m.values {
				labels := prometheus.Labels{"family": v.familyName()}
				if m.label != "" {
					labels[m.label] = strings.ToValidUTF8(value, "?") // Linux takes any bytes for a link's name
				}
				emit(m.name, m.help, labels, n)
			}
		}
	}
}

func (d *daemon) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{d}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		MaxRequestsInFlight: 4, Timeout: 30 * time.Second, ErrorHandling: promhttp.ContinueOnError,
	}))
	return mux
}
