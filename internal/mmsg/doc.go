// Package mmsg is Linux's recvmmsg and sendmmsg, without allocation or waiting.
package mmsg
