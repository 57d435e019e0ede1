// Package part checks the parts that a host program supplies through interfaces.
package part

import (
	"fmt"
	"reflect"
)

// Required returns an error that names the field unless it holds a usable part.
func Required(field string, v any) error {
	if v == nil {
		return fmt.Errorf("%s is required", field)
	}
	return Optional(field, v)
}

// Optional returns an error that names the field if it holds a nil pointer,
// function or channel. Such a field does not equal nil, so it would pass for a part
// and fail at its first use. Nil maps and slices can be read, and are accepted.
func Optional(field string, v any) error {
	switch value := reflect.ValueOf(v); value.Kind() {
	case reflect.Pointer, reflect.Func, reflect.Chan:
		if value.IsNil() {
			return fmt.Errorf("%s is a nil %T", field, v)
		}
	}
	return nil
}
