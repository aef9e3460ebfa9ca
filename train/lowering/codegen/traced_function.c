/* The frame of one generated function, filled in by c_source.py. The function follows the constant
 * arrays that only it reads. Its body starts by casting each parameter to void, so that an unused
 * one gives no warning. This comment is left out of the generated code. */
@DATA@SMP_FUNCTION void @NAME@(@PARAMETERS@)
{
@BODY@
}
