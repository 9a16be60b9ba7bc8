"""GPyTorch's own kernel test case. Its data has 2, 4, 6 or 10 columns, and the system follows."""

import unittest

import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from gpytorch_epgp import EPGPKernel, PDESystem, SEPGPKernel


class Contract(BaseKernelTestCase):
    __test__ = False
    equation, fields = "u_b = u_a", "u"

    def create_kernel_no_ard(self, **options):
        columns = {"test_active_dims_list": 4, "test_active_dims_range": 6}.get(self._testMethodName, 2)
        with torch.random.fork_rng():  # The test case expects two kernels to be alike.
            torch.manual_seed(0)
            system = PDESystem(self.equation, coords=list("abcdef"[:columns]), fields=self.fields)
            return self.build(system, **options)

    def create_kernel_ard(self, num_dims, **options):
        return self.create_kernel_no_ard(**options)  # Every free frequency has its own scale anyway.


class TestClosedScalar(Contract, unittest.TestCase):
    __test__ = True

    def build(self, system, **options):
        kernel = EPGPKernel(system, **options)
        assert kernel.has_closed_form
        return kernel


class TestClosedVector(TestClosedScalar):
    equation, fields = "u_a + v_b = 0", "u v"


class TestFrozenScalar(Contract, unittest.TestCase):
    __test__ = True

    def build(self, system, **options):
        return EPGPKernel(system, 8, **options)


class TestLearnedVector(Contract, unittest.TestCase):
    __test__ = True
    equation, fields = "u_a + v_b = 0", "u v"

    def build(self, system, **options):
        return SEPGPKernel(system, 8, **options)
