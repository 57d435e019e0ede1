// Package e2e holds tests in which ordinary UDP sockets talk through pimsmd
// processes in network namespaces. Two flags choose what is tested:
//
//	-pimsmd PATH       a built daemon; by default the tests build one
//	-forwarding NAME   its forwarding plane; by default software
//
// Under .ci/guest they all run on the kernel plane, beside those that need that
// kernel, which have the build tag "guest".
package e2e
