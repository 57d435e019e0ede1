// Package bsr finds the RP for a group.
//
// A [Table] holds the group-to-RP mappings of every origin and chooses between
// them (RFC 6226, RFC 7761 §4.7, RFC 3956). An [Engine] runs the Bootstrap Router
// mechanism (RFC 5059) and keeps the table's RP-sets up to date. A pim.Router has
// one of each; most hosts need only the configuration and snapshot types here.
//
// An admin-scope zone is named by a prefix: in IPv4 its range of groups, and in
// IPv6 ff0X::/16 for scope X, which stands for all sixteen ranges of that scope.
// The zero prefix names the global zone.
package bsr
